import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.errors import InputError
from byzobs.files.graphs import edge_list, network_file
from byzobs.files.networks import read_network
from tests.support import shared

LINKS = {("1", "2"), ("2", "3"), ("3", "1"), ("1", "4"), ("4", "2")}
PAIRS = sorted(LINKS)


def links(network):
    return {(network.names[a], network.names[b]) for a, b in zip(network.senders, network.receivers, strict=True)}


def lines(form):
    return "".join(form.format(a=a, b=b, at=at) + "\n" for at, (a, b) in enumerate(PAIRS))


def graphml(body, default="directed", start=""):
    return f'{start}<graphml><graph edgedefault="{default}">{body}</graph></graphml>'


@pytest.mark.parametrize(
    "content",
    [
        lines("{a},{b}"),
        lines("{a} {b} {{}}"),
        lines("{a} {b} {{'weight': 2, 'kind': 'radio'}}"),
        lines("{a};{b};0,5"),
        lines("{a}.0, {b}.000000e+00"),
        lines("{a},{b} # note"),
        "# nodes: 4\n" + lines("{a}\t{b}\n"),
        "Plant network\n\nfrom,to\n" + lines('"{a}","{b}"') + ",\n",
        "Target,Kind,Source,Cost\n" + lines("{b},radio,{a},0"),
        ",source,target\n" + lines("{at},{a},{b}"),
        ",0,1\n" + lines("{at},{a},{b}"),
        "de,vers\n" + lines("{a},{b}"),
        "0,1,0,1\n0,0,1,0\n1,0,0,0\n0,1,0,0\n",
        "-;1;;1\n;-;1;\n1;;-;\n;1;;-\n",
        "1,2,3,4\n0,1,0,1\n0,0,1,0\n1,0,0,0\n0,1,0,0\n",
        ",4,3,2,1\n1,1,0,1,0\n2,0,1,0,0\n3,0,0,0,1\n4,0,0,1,0\n",
        "False,True,False,True\nFalse,False,True,False\nTrue,False,False,False\nFalse,True,False,False\n",
    ],
)
def test_saved_forms_give_the_clean_network(save, caplog, content):
    network = read_network(save(content), None)
    assert (links(network), sorted(network.names), network.directed) == (LINKS, list("1234"), None)
    assert not caplog.text


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2\n", "1>2"),
        ("1,2\n2,1\n", "1>2 2>1"),
        ("1,2,1\n2,3,1\n3,1,1\n", "1>2 2>3 3>1"),
        ("0,1,0\n0,0,1\n1,0,0\n", "1>2 2>3 3>1"),
        ("hub,1\n1,2\n", "1>2 hub>1"),
        ("a b\nb c\n", "a>b b>c"),
        ("source,target\ntarget,tank\n", "source>target target>tank"),
        ("007,8\n8,9\n", "007>8 8>9"),
        (",A,B\na,0,1\nb,0,0\n", "a>b"),
        ("a,b,c\n0,1,0\n0,0,0\n0,0,0\n", "a>b"),
    ],
)
def test_small_files_are_told_apart(save, content, expected):
    assert " ".join(sorted(map(">".join, links(read_network(save(content), None))))) == expected


def test_delivery_ratios(save):
    path = save("1,0.3,0.29\n0,nan,0.9\n0,0,7\n")
    assert links(read_network(path, 0.3)) == {("1", "2"), ("2", "3")}
    assert links(read_network(path, 0)) == {("1", "2"), ("1", "3"), ("2", "3")}
    assert sorted(read_network(path, 1).names) == ["1", "2", "3"]
    network = read_network(save("from,to,pdr\na,b,0.5\nb,c,0.1\n"), 0.3)
    assert (links(network), sorted(network.names)) == ({("a", "b")}, ["a", "b", "c"])


def test_a_matrix_in_an_array_file(tmp_path):
    np.save(tmp_path / "links.npy", np.array([[0, 1], [0, 0]], bool))
    assert links(read_network(tmp_path / "links.npy", None)) == {("1", "2")}


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("eins,zwei\na,b\nb,a\n", "may be a header"),
        ("0,1\n" + lines("{a},{b}"), "may be a header"),
        ("1,2\n0,1\n1,0\n", "matrix of two nodes"),
        ("a,b\nb,A\n", "two nodes"),
        ("a,b,1\nb,c,0\n", "weight of 0"),
        ("Kühler,b\n".encode("cp1252"), "code page"),
        ("0,0.5,0\n0,0,1\n1,0,0\n", "set min_delivery"),
        (",0,1,2\n0,0,1,0\n1,0,0,1\n2,1,0,0\n", "nodes are 1 to 3"),
    ],
)
def test_a_doubtful_reading_is_named(save, caplog, content, warning):
    read_network(save(content), None)
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("content", "min_delivery", "message"),
    [
        ("0,1\n1,0\n", None, "ambiguous"),
        ("0,2,3\n2,0,4\n3,4,0\n", None, "ambiguous"),
        ("0,1,0,1\n0,0,1,0\n1,0,0,0\n", None, "square"),
        ("1,2\n3\n4,5\n6,7\n", None, "line 2 has 1 cell"),
        ("1,2\n3,\n4,5\n", None, "line 2, column 2: a node is missing"),
        ("1 -> 2\n2 -> 3\n", None, "cannot name a node"),
        ("from,to\n", None, "no links"),
        ("1,2\n2,3\n3,1\n", 0.5, "min_delivery"),
        ("0,90,0,0\n0,0,0,0\n0,0,0,0\n0,0,0,0\n", 0.5, "line 1, column 2: 90"),
        (graphml('<node id="a"/>')[:-3], None, "well-formed"),
        (graphml('<edge source="a"/>'), None, "edge 1 has no target"),
        (graphml("<x>" * 100), None, "nested"),
        (graphml('<node id="&a;"/>', start='<!DOCTYPE g [<!ENTITY a "aaaa">]>'), None, "entities"),
    ],
)
def test_a_bad_network_is_refused(save, content, min_delivery, message):
    path = save(content)
    with pytest.raises(InputError, match=f"^{path}: .*{message}"):
        read_network(path, min_delivery)


@pytest.mark.parametrize(
    "content",
    [
        lines("{a},{b}"),
        lines("n{a},n{b}"),
        "0,1,0,1\n0,0,1,0\n1,0,0,0\n0,1,0,0\n",
        graphml(lines('<edge source="{a}" target="{b}"/>')),
    ],
)
@pytest.mark.parametrize(("limit", "size"), [("MAX_LINKS", 5), ("MAX_NODES", 4)])
def test_limits_are_exact(save, monkeypatch, content, limit, size):
    def read_within(most):
        for module in (network_file, edge_list):
            monkeypatch.setattr(module, limit, most, raising=False)
        return read_network(save(content), None)

    assert len(links(read_within(size))) == 5
    with pytest.raises(InputError, match="past the limit"):
        read_within(size - 1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1251"])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_graphml_from_networkx(tmp_path, caplog, kind, encoding):
    graph = kind([("a", "насос")])
    graph.add_node("lone", x=1.5, y=-2)
    nx.write_graphml(graph, tmp_path / "net.xml", encoding=encoding)
    network = read_network(tmp_path / "net.xml", None)
    assert (links(network), sorted(network.names)) == ({("a", "насос")}, ["a", "lone", "насос"])
    assert (network.directed, network.positions) == (graph.is_directed(), {"lone": (1.5, -2)})
    assert not caplog.text


def test_graphml_with_edges_of_both_kinds(save):
    body = '<edge source="a" target="b"/><edge source="b" target="c" directed="true"/>'
    network = read_network(save(graphml(body, "undirected")), None)
    assert (links(network), network.directed) == ({("a", "b"), ("b", "a"), ("b", "c")}, True)


@settings(max_examples=100)
@given(
    st.lists(st.tuples(st.integers(0, 9) | st.integers(0, 2**70), st.integers(0, 9)), min_size=4),
    st.sampled_from(["{},{}", "{} {} {{}}", "{}\t{}\t0.5", '"{}";"{}"', "{}.0,{}", "{},{}\n# note"]),
    st.sampled_from(["", "n"]),
)
def test_any_edge_list_is_read_back(tmp_path_factory, pairs, form, prefix):
    if ".0" in form:
        pairs, prefix = [(a % 10**18, b) for a, b in pairs], ""
    named = [(f"{prefix}{a}", f"{prefix}{b}") for a, b in pairs]
    path = tmp_path_factory.getbasetemp() / "edges.txt"
    path.write_text("\n".join(form.format(*pair) for pair in named))
    assert links(read_network(path, None)) == set(named)


def test_the_grenoble_delivery_matrix():
    path = shared("data/grenoble/delivery.csv")
    expected = {(str(a + 1), str(b + 1)) for a, b in np.argwhere(np.loadtxt(path, delimiter=",") >= 0.3)}
    assert links(read_network(path, 0.3)) == expected
