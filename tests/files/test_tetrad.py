"""Knowledge files in Tetrad's format."""

import pytest

from jaxci import DataError, DataWarning, Knowledge, read_knowledge

TEXT = "/knowledge\n\naddtemporal\n1* age sex\n2 dose\n3 größe\n\nforbiddirect\nsex dose\n"
EXPECTED = Knowledge(
    tiers=[["age", "sex"], ["dose"], ["größe"]],
    forbidden=[("sex", "dose"), ("age", "sex"), ("sex", "age")],
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "knowledge"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_knowledge(path, **options)

    return read


SAME = {
    "clean": TEXT,
    "empty sections and tiers": TEXT.replace("2 dose", "2\n2 dose\n7") + "requiredirect\n",
    "no mark": TEXT.removeprefix("/knowledge"),
    "capitals": TEXT.replace("/knowledge", "/Knowledge").replace("addtemporal", "AddTemporal"),
    "tabs and padding": TEXT.replace(" ", " \t").replace("\n", " \n  "),
    "tiers from 0, out of order": TEXT.replace("1* age sex\n2 dose", "2 dose\n0* age\n0 sex"),
    "comments": "// by hand\n" + TEXT.replace("2 dose", "# then\n2 dose // in mg"),
    "commas": TEXT.replace("/knowledge", "/knowledge comma").replace("e sex", "e, sex")[:-6]
    + ",dose",
    "from a spreadsheet": TEXT.replace(" ", ",").replace("\n", ",,\n"),
    "Windows": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": TEXT.encode("cp1252"),
    "decomposed accents": TEXT.replace("ö", "o\u0308"),
    "below a covariance": "100\na b\n1\n0.5 1\n" + TEXT,
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_the_same_knowledge(read, content):
    assert read(content) == EXPECTED


@pytest.mark.parametrize("heading", ["requiredirect\nage sex", "requiredgroup\nage\nsex"])
def test_a_required_edge_is_a_precedence_and_an_exception(read, heading):
    with pytest.warns(DataWarning, match="'age' → 'sex', became a precedence"):
        knowledge = read(TEXT + heading)
    assert knowledge.before == (("age", "sex"),)
    assert knowledge.forbidden == (("sex", "dose"), ("sex", "age"))


def test_groups_further_tiers_and_tiers_that_act_on_the_next_alone(read):
    knowledge = read(
        "addtemporal\n1- a\n2 b\n3 c d\nforbiddengroup\ne f\nf b\ntierstructure Site\n0 e\n1 a f"
    )
    assert knowledge.before == (("e", "a"), ("e", "f"))
    assert {"".join(edge) for edge in knowledge.forbidden} == {"ac", "ad", "ef", "eb", "fb"}


def test_wildcards_and_names_with_spaces(read):
    variables = ["g1", "g2", "ag1", "heart rate", "body mass", 7]
    text = 'addtemporal\n1 g*\n2 heart.rate "body mass"\n3 7\nforbiddirect\n*1 g*'
    assert read(text, variables=variables) == Knowledge(
        tiers=[["g1", "g2"], ["heart rate", "body mass"], [7]],
        forbidden=[("g1", "g2"), ("ag1", "g1"), ("ag1", "g2")],
    )
    with pytest.raises(DataError, match=r"wildcard.*variables="):
        read(text)
    with pytest.raises(DataError, match=r"Line 2.*No column matches 'h\*1'"):
        read("addtemporal\n1 h*1", variables=variables)
    with pytest.raises(DataError, match=r"Line 2.*Did you mean 'g1'"):
        read("addtemporal\n1 G1", variables=variables)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n", "empty"),
        ("a,b\n1,2\n", "Line 1.*starts with /knowledge"),
        (b"\x00\x01\x02\x03", "plain text"),
        (TEXT.replace("2 dose", "dose"), "Line 5.*Expected a tier"),
        (TEXT.replace("forbiddirect", "forbidirect"), "Line 8.*heading"),
        (TEXT + "a b c", "Line 10.*a cause and a different effect"),
        (TEXT + "a a", "Line 10.*a cause and a different effect"),
        (TEXT + "forbiddengroup\na b", "Line 11.*then a line of effects"),
        (TEXT.replace("2 dose", "2 dose age"), "'age' twice"),
        (TEXT + "requiredirect\ndose age", "cycle"),
        (TEXT + "requiredirect\nsex dose", "both forbids and requires 'sex' → 'dose'"),
    ],
)
def test_refused(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize("mark", ["comma", "COMMA"])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    ("line", "tier"),
    [
        ("dose, # visits, age", ("dose", "# visits", "age")),
        ("# visits, age", ("# visits", "age")),
        ("dose, item # 3, age", ("dose", "item # 3", "age")),
        ("dose, visit #", ("dose", "visit #")),
        ('dose, "item # 3"', ("dose", "item # 3")),
        ("dose, age # at baseline", ("dose", "age")),
        ("dose, # visits // in all, so far", ("dose", "# visits")),
    ],
)
def test_a_name_with_a_comment_mark(read, mark, known, line, tier):
    variables = ["dose", "# visits", "age", "item # 3", "visit #", "y"] if known else None
    text = f"/knowledge {mark}\n# a comment, too\naddtemporal\n0 {line}\n1 y"
    assert read(text, variables=variables).tiers == (tier, ("y",))


def test_the_variables_tell_a_comment_from_a_misspelled_name(read):
    text = "/knowledge comma\naddtemporal\n0 dose, # vists{}\n1 y"
    variables = ["dose", "# visits", "age", "y"]
    assert read(text.format(" aside"), variables=variables).tiers == (("dose",), ("y",))
    with pytest.raises(DataError, match="Did you mean '# visits'"):
        read(text.format(", age"), variables=variables)
