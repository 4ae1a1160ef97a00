import sys

from scripts.experiments import corridor


def test_the_script_plots_and_learning_raises_the_likelihood(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["corridor.py", "--out", str(tmp_path / "plot.png")])
    monkeypatch.setattr(corridor, "STEPS", 64)
    corridor.main()
    guessed, learned = (
        float(line.split()[-1]) for line in capsys.readouterr().out.splitlines() if "likelihood" in line
    )
    assert learned > guessed
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_diagonal_scan_equals_kalman_filter():
    assert corridor.gap_to_diagonal_scan(corridor.walk()[2]) < 1e-12
