"""The estimator: a pure state machine, with no socket, clock or global random state.

Theory of operation
-------------------
The plant is x[k+1] = A x[k], and node i reads y_i[k] = C_i x[k]. In the basis x = T z it becomes
z[k+1] = M z[k], where M is block diagonal. One block is a *mode*. A node that can estimate a mode from its
own readings is a *source* for it, and runs a Luenberger observer. Every other node *listens*: Algorithm 1
gives it *parents*, and the LFRE rule drops the f highest and f lowest of their estimates and averages the rest.

    In the paper                        In the code
    T and M                             model.basis.T and model.basis.M
    z^(j), the state of mode j          z[model.basis.modes[j].span]
    ẑ_i[k]                              Node.z, at Node.step
    O_i, the modes that i detects       design.observability.source
    the local observer and its gain     luenberger.py, design.L
    c_i(j) = 1, set in round q          Algorithm1.level[j] = q
    N_i^(j), the parents for mode j     Algorithm1.parents[:, j]
    z̄_i[k], the trimmed mean            z_bar, in lfre.py

Those three files are the paper: algorithm1.py, lfre.py and luenberger.py. The others make it fit for use.

    slots.py          holds each neighbour's last estimate, since messages are lost or late
    healing.py        chooses whom to listen to, so that the dead do not count against f (with neighbourhood.py)
    watch.py          notices neighbours that lie, fall silent or disagree, and records it in findings.py
    observer.py       gives each reading's innovation, then corrects and predicts (covariance.py has its gain)
    model_fit.py      tests the innovations: has the plant done what Q does not allow?
    witnesses.py      tests the readings against the neighbours, and probe.py keeps the probe's standing
    own_sensor.py     joins those three, and tells how fresh the observer is (with settling.py)
    assessor.py       gathers the facts: information.py for the message, bound.py and status.py for the user
    rhythm.py         answers "is this late?", and thresholds.py holds every threshold
    node.py           joins them all. `Node` is all that the rest of the project uses
"""
