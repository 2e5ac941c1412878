import csv
import json
import re

import pandas as pd
import pytest
from support import TESTS

from lit_adana.cli import main
from lit_adana.errors import InputError
from lit_adana.reports.judging.findings import analyse
from lit_adana.reports.reading.table import read_table

PUBLISHED = TESTS / "samples" / "qwen3_published_losses.csv"
TEXT = PUBLISHED.read_text()
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


def table_of(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv", **options)[0]


@pytest.mark.parametrize(
    ("interpolation", "expected"),
    [
        ("log", [1.341, 1.499, 1.505, 1.475, 1.455, 1.484, 1.478]),
        ("linear", [1.651, 1.775, 1.706, 1.621, 1.564, 1.472, 1.325]),
    ],
)
def test_the_papers_qwen3_table(tmp_path, interpolation, expected):
    assert (
        main(["report", str(PUBLISHED), "--baseline=adamw", f"--out={tmp_path}", f"--interpolation={interpolation}"])
        == 0
    )
    table, page = pd.read_csv(tmp_path / "multipliers.csv"), (tmp_path / "index.html").read_text()
    adana = table[table["optimizer"] == "adana"]
    assert adana["multiplier"].round(3).tolist() == expected
    assert adana["extrapolated"].tolist() == [False] * 5 + [True] * 2
    assert table[table["outlier"]][["optimizer", "heads"]].values.tolist() == [["ademamix", 17]]
    assert re.search(r"unstable run[^<]*ademamix at 17 heads", page) and not re.search(r'(src|href)="(?!data:|#)', page)
    assert any("Learning-rate laws" in note for note in json.loads((tmp_path / "fits.json").read_text())["skipped"])


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        "sep=;\nMy results;;;;\n;;;;\n" + EUROPEAN.replace("\n", "\n;;;;\n"),
        TEXT.upper().replace("VAL_LOSS", "Val Loss").replace(",", ", "),
        "".join(f'{n},{line},"a, note"\n' for n, line in enumerate(TEXT.splitlines())),
        re.sub(r"(\d)\.(\d{3})\n", r'"\1,\2"\n', TEXT).replace("qwen3,6,", "qwen3,6.0,"),
        TEXT.replace("adana", "ａｄａｎａ").replace("3.228", "３．２２８\0"),
        TEXT + "Total,,,99.9\n",
    ],
    ids=["bom", "utf16", "european", "case", "extra", "quoted", "typed", "total"],
)
def test_tables_as_people_save_them(tmp_path, content):
    pd.testing.assert_frame_equal(table_of(tmp_path, content), read_table(PUBLISHED)[0])


def test_other_peoples_columns_and_models(tmp_path):
    text = "Name;P;total_params;tokens;eval/loss;val_loss\n"
    text += 'mine;1.000.000;"1,500,000";3,2E+07;NaN;9\nmine;2 000 000;3e6;6e7;3,1;9\n'
    table = table_of(
        tmp_path, text, columns={"optimizer": "name", "non_embedding_params": "P", "val_loss": "eval/loss"}
    )
    assert table[["non_embedding_params", "total_params", "tokens"]].values.tolist() == [
        [1e6, 1.5e6, 3.2e7],
        [2e6, 3e6, 6e7],
    ]
    assert table["val_loss"].fillna(-1).tolist() == [-1, 3.1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n", "it has: a, b"),
        (TEXT.replace("3.182", "3,182"), "line 3: 6 fields under 5"),
        (TEXT.replace("3.182", "about 3"), "line 3: val_loss is 'about 3'"),
        (TEXT.replace("3.182", "-3"), "line 3: val_loss must be a positive"),
        (TEXT.replace("qwen3,8", "llama,8"), "line 9: Unknown ladder 'llama'"),
        ("optimizer,val_loss\nadamw,3\n", "needs ladder and heads"),
        (TEXT.replace("adana", "é").encode("cp1252"), "--encoding"),
        (b"PK\x03\x04", "not a text file"),
    ],
    ids=range(8),
)
def test_a_bad_table_is_explained(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, content)


def test_names_stay_text(tmp_path):
    names = {"adana": "=cmd|' /C calc'!A0", "ademamix": "<script>alert(1)</script>", "dana-mk4": "_$\\frac{$"}
    text = "".join(line + "\n" for line in TEXT.splitlines() if "star" not in line and "0.75" not in line)
    for ours, theirs in names.items():
        text = text.replace(ours, theirs)
    table_of(tmp_path, text)
    assert main(["report", str(tmp_path / "t.csv"), f"--out={tmp_path}"]) == 0
    page = (tmp_path / "index.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    written = {row["optimizer"] for row in csv.DictReader((tmp_path / "multipliers.csv").read_text().splitlines())}
    assert written == {"adamw", "'" + names["adana"], names["ademamix"], names["dana-mk4"]}
    assert set(read_table(tmp_path / "multipliers.csv")[0]["optimizer"]) == {"adamw", *names.values()}


def test_warnings_and_contexts(tmp_path):
    rows = ["ladder,heads,optimizer,batch_size,lr,seed,val_loss"]
    rows += [f"enoki,{heads},adamw,32,1e-3,0,{loss}" for heads, loss in ((6, 3.6), (8, 3.4), (10, 3.41), (12, 3.1))]
    rows += ["enoki,8,adana,32,1e-3,0,3.5", "enoki,8,adana,32,2e-3,0,3.4", "enoki,8,adana,32,2e-3,1,NaN"]
    rows += ["enoki,6,muon,32,1e-3,0,NaN", "enoki,8,adana,512,1e-3,0,3.3", "enoki,8,adana,32,,0,3"]
    findings = analyse(table_of(tmp_path, "\n".join(rows)), "AdamW")
    warnings = "\n".join(findings.warnings)
    for pattern in (
        "not monotone.*at 10 heads",
        "edge of its grid.*adana",
        "Some seeds failed",
        "without its lr.*adana",
        "Every run failed.*muon",
    ):
        assert re.search(pattern, warnings)
    adana = findings.points.set_index(["optimizer", "batch_size"]).loc["adana", "multiplier"]
    assert adana[32] == pytest.approx(1) and pd.isna(adana[512])  # another batch is never the baseline


def test_a_reported_law_feeds_lr_auto(tmp_path, capsys):
    rows = ["ladder,heads,optimizer,kappa,lr,val_loss"]
    for heads in (4, 8, 12, 16):
        best = 5 * (12 * (64 * heads) ** 2 * (3 * heads // 4)) ** -0.5
        rows += [f"enoki,{heads},adana,0.6,{best * 2.0**k},{4 * heads**-0.1 + 0.01 * k * k}" for k in (-1, 0, 1)]
    table_of(tmp_path, "\n".join(rows))
    assert main(["report", str(tmp_path / "t.csv"), "--baseline=adana", f"--out={tmp_path}"]) == 0
    capsys.readouterr()
    command = ["plan", "--json", "--model.heads=10", f"--model.lr_law={tmp_path / 'lr_laws.json'}"]
    assert main([*command, "--model.optimizer_args.kappa=0.6"]) == 0
    facts = json.loads(capsys.readouterr().out)
    # The second and third best, a factor of 2 either side, weigh 16 and 9 of 50.
    assert facts["lr"] == pytest.approx(5 * facts["non_embedding_params"] ** -0.5 * 2 ** (-7 / 50), rel=0.01)
    assert main(command) == 2 and "no law for adana at kappa=0.85" in capsys.readouterr().err


def test_an_accent_gives_one_optimizer_however_it_is_encoded(tmp_path):
    table = table_of(tmp_path, "optimizer,params,tokens,val_loss\ncaf\u00e9,1,2,3\ncafe\u0301,1,4,2\n")
    assert table["optimizer"].tolist() == ["caf\u00e9"] * 2
