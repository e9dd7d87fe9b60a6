from pyspacrt.io.chromosomes import chromosome_number, chromosomes_holding


def test_chromosome_labels():
    labels = "1", "01", "chr01", "10", "0X", "23", "chrX", "PAR1", "XY", "25", "Y", "chrM", "26", "0", "chrUn_1"
    assert list(map(chromosome_number, labels)) == [1, 1, 1, 10, 23, 23, 23, 23, 23, 23, 24, 25, 25, None, None]
    assert list(map(chromosome_number, ["1.0", "2.3E+01", "\uff12", "1.5"])) == [1, 23, 2, None]
    assert "PAR2" not in chromosomes_holding("PAR1")
