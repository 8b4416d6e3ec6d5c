import pytest

from torch_iista.files.limits import check_bytes, check_depth


@pytest.mark.parametrize(
    ("check", "variable", "default"),
    [
        (check_bytes, "TORCH_IISTA_MAX_BYTES", 8 * 2**30),
        (check_depth, "TORCH_IISTA_MAX_DEPTH", 10_000),
    ],
)
def test_a_refusal_names_the_variable_that_lifts_it(monkeypatch, check, variable, default):
    monkeypatch.delenv(variable, raising=False)
    check(default, "model")
    with pytest.raises(ValueError, match=f"model asks for {default + 1:,} .*{variable}"):
        check(default + 1, "model")
    monkeypatch.setenv(variable, "2e10")
    check(default + 1, "model")
    for setting in ("lots", "nan", "-1"):
        monkeypatch.setenv(variable, setting)
        with pytest.raises(ValueError, match=f"{variable} must be a positive number"):
            check(1, "model")
