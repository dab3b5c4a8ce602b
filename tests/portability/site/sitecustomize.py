"""Takes from this Python what Windows lacks. On PYTHONPATH, it acts in every child process too."""

import multiprocessing
import multiprocessing.context
import multiprocessing.popen_spawn_posix
import multiprocessing.resource_tracker
import os
import select
import signal
import socket
import subprocess  # noqa: F401
import sys
import types

# On Windows the standard library starts processes in its own way. Here it must keep the means to do so.
for name, module in list(sys.modules.items()):
    if name.startswith("multiprocessing") or name == "subprocess":
        for whole in (os, signal):
            if getattr(module, whole.__name__, None) is whole:
                setattr(module, whole.__name__, types.SimpleNamespace(**vars(whole)))

# os.uname stays, because numpy calls it wherever sys.platform says Linux.
_MISSING = {
    os: "O_CLOEXEC O_DIRECTORY O_NOFOLLOW O_NONBLOCK O_PATH chown fchmod fchown fdatasync fork forkpty getgid "
    "getloadavg getpgid getuid geteuid killpg lockf mkfifo nice posix_fadvise pread pwrite register_at_fork "
    "sched_getaffinity sched_getscheduler sched_setscheduler setpgid setsid statvfs sync sysconf wait",
    select: "epoll poll",
    signal: "SIGALRM SIGCHLD SIGCONT SIGHUP SIGKILL SIGPIPE SIGQUIT SIGSTOP SIGUSR1 alarm pause pthread_sigmask "
    "setitimer",
    socket: "AF_UNIX MSG_DONTWAIT",
}
for module, names in _MISSING.items():
    for name in names.split():
        vars(module).pop(name, None)
sys.modules.update(dict.fromkeys(["fcntl", "grp", "pty", "pwd", "resource", "syslog", "termios", "tty"]))

for method in ("fork", "forkserver"):
    del multiprocessing.context._concrete_contexts[method]
multiprocessing.set_start_method("spawn")
