"""Codecs' tables as people publish them, against curves as they were saved."""

import json

import numpy as np
import pytest

RATES, PSNRS = np.array([1.0, 3.0]), np.array([22.0, 33.0])
ERRORS = 255**2 / 10 ** (PSNRS / 10)


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", table("codec,bpp,psnr", "ab", RATES, PSNRS)),
        ("a.csv", table("BPP,PSNR (dB)", RATES, PSNRS)),
        ("a.csv", table("Which,Bits per pixel,MSE", "ab", RATES, ERRORS)),
        ("a.csv", table("name,rate_nats,distortion", "ab", RATES * np.log(2), ERRORS)),
        *(("a.csv", table("name,bpp,psnr", "ab", RATES, PSNRS) + f"\n{row}") for row in ("png,5,inf", "Lossless,5,-")),
        ("a.json", json.dumps({"name": "mine", "results": {"bpp": list(RATES), "psnr-rgb": list(PSNRS), "time": [1]}})),
    ],
)
def test_published_tables(name, content, cli, tmp_path):
    cli("curve norm:scale=30 --cells 1000 --range 20 800 --accuracy 0.002 --out bound.json")
    (tmp_path / name).write_text(content)
    result = cli(f"compare bound.json {name} --peak 255 --plot gaps.png")
    assert result.column("gap_bits")[:2] == pytest.approx(RATES - 0.5 * np.log2(900 / ERRORS), abs=2e-3)
    assert result.column("distortion")[2:] in ([], [0])


def test_a_csv_curve_gives_the_decibels_of_its_json_or_none(cli, tmp_path):
    (tmp_path / "codec.csv").write_text("name,rate_bits,distortion\nmine,2,0.4\n")
    for name in ("c.json", "c.csv"):
        cli(f"curve laplace --metric absolute --range 0.1 0.9 --out {name}")
    exact = 20 * np.log10(0.4 * 4)
    assert cli("compare c.json codec.csv").column("gap_db") == pytest.approx([exact], abs=0.01)
    assert cli("compare c.csv codec.csv --metric absolute").column("gap_db") == pytest.approx([exact], abs=0.01)
    (unknown,) = cli("compare c.csv codec.csv").rows
    assert unknown["gap_db"] == "nan" and "--metric" in unknown["note"] and float(unknown["gap_bits"]) > 0.6
    assert "says that its metric is absolute" in cli("compare c.json codec.csv --metric hamming", status=2).err


@pytest.mark.parametrize("saved", ["", "--per-coordinate"])
@pytest.mark.parametrize("given", ["", "--per-coordinate"])
def test_a_csv_curve_keeps_its_dimensions(saved, given, cli, tmp_path, rng):
    np.save("pairs.npy", rng.normal(size=(3000, 2)))
    (tmp_path / "codec.csv").write_text("bpp,psnr\n1.2,5\n")
    gaps = []
    for name in ("c.json", "c.csv"):
        cli(f"curve pairs.npy --cells 16 --range 0.2 1.9 --points 4 --out {name} {saved}")
        result = cli(f"compare {name} codec.csv --peak 1 {given}")
        gaps.append(result.column("gap_bits") + result.column("gap_db"))
    assert gaps[1] == pytest.approx(gaps[0], abs=1e-9)


def test_advice_names_only_flags_that_can_help(cli, tmp_path):
    cli("curve gaussian --cells 99 --points 2 --out c.json")
    (tmp_path / "codec.csv").write_text("name,bpp,mse\na,1,0.3\nb,2,oops\nc,3,0.1\nd,4,0.1\n")
    assert "--" not in cli("compare c.json codec.csv", status=2).err
    assert "is JSON" in cli("compare c.json c.json", status=2).err
    (tmp_path / "d.csv").write_text("0,1\n1,oops\n1,1\n2,2\n")
    (tmp_path / "p.csv").write_text("1\n1\n1\n1\n")
    assert "--" not in cli("solve p.csv --matrix d.csv --slope 1", status=2).err
