from tests.support.commands import ROOT, run


def test_the_comparison_prints_its_tables_and_skips_absent_footage(tmp_path):
    options = ("--quick", "--seed", 7, "--data", tmp_path, "--cases", "welds", "drift")
    done = run("python", ROOT / "benchmarks/detection.py", *options, "--methods", "default", "patch-cusum")
    assert "Skipped: `welds/labels.csv` was not found" in done.stdout
    assert "| A slow, large change alarms although the reference drifted | 1/1" in done.stdout
    assert "| patch-cusum | 0 | 0% | 1/1 |" in done.stdout
