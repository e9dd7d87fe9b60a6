import pandas as pd

from pyspacrt.screen.questions.guides import _compared


def test_guides_are_compared_only_if_one_is_clearly_active():
    guides = pd.DataFrame({"grna_target": ["weak", "weak", "clear", "clear"], "strength": [2.0, 0.0, 2.0, 0.0]})
    compared = _compared(guides.assign(variance=[0.8**2, 0.1**2, 0.2**2, 0.1**2]))
    assert compared["agrees"].tolist() == ["unknown", "unknown", "no", "no"]
    assert compared["is_dead"].tolist() == [False, False, False, True]
