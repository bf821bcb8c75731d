from testbed.beamforming.algorithms import BUILT_IN
from testbed.report.style import figure_style, new_figure, plain, save, short_names, style_of


def test_markers_alone_tell_the_algorithms_apart():
    names = [*BUILT_IN, "a:f", "b:f", "c:f"]
    assert len({style_of(name, n).marker for n, name in enumerate(names)}) == len(names)


def test_any_name_reaches_the_legend_and_both_files(tmp_path):
    figure, (axes,) = new_figure()
    for name in ("_mine:f", r"$\broken{$:f"):
        axes.plot([0, 1], label=plain(name))
    assert len(axes.legend().get_texts()) == 2
    save(figure, tmp_path / "snr-2.5")
    assert (tmp_path / "snr-2.5.png").read_bytes().startswith(b"\x89PNG")
    pdf = (tmp_path / "snr-2.5.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_folders_are_dropped_from_names_unless_they_are_needed():
    assert short_names(["max-sinr", "/a/mine.py:f"]) == ["max-sinr", "mine.py:f"]
    assert short_names(["ZF w/ limits", "AF/MMSE"]) == ["ZF w/ limits", "AF/MMSE"]
    assert short_names(["/a/mine.py:f", "/b/mine.py:f"]) == ["/a/mine.py:f", "/b/mine.py:f"]


def test_the_ieee_style_is_one_column_of_vectors_with_its_font_embedded(tmp_path):
    with figure_style("ieee"):
        figure, (axes,) = new_figure()
        axes.plot([0, 1], **style_of("consensus", 0)._asdict())
        save(figure, tmp_path / "sinr")
    pdf = (tmp_path / "sinr.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in pdf  # 3.5 inches, in points
    assert b"STIXGeneral" in pdf and b"/FontFile2" in pdf
    assert b"/Type3" not in pdf and b"/Subtype /Image" not in pdf
    assert new_figure()[0].get_figwidth() == 6.4
