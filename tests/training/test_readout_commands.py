import json

from torch.testing import assert_close

from tests.training.runs import command, weights


def test_training_samples_the_same_after_a_resume(train, out, tmp_path):
    flags = "--model.readout_samples", 2, "--model.final_lr_ratio", 1, "--trainer.max_steps"
    assert train(*flags, 6) == 0
    whole = weights(out)
    assert json.loads((out / "model" / "config.json").read_text())["readout_samples"] == 2
    out.rename(tmp_path / "whole")
    assert train(*flags, 3) == train(*flags, 6, "--resume") == 0
    assert_close(weights(out), whole, atol=0, rtol=0)


def test_evaluate_takes_the_readout_and_repeats_itself(unbroken, config, capsys):
    printed = []
    for flags in [], ["--readout-samples", 2], ["--readout-samples", 2]:
        capsys.readouterr()
        assert command("evaluate", unbroken, config.with_name("text.csv"), *flags) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] != printed[1] == printed[2]
