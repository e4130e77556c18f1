"""The compiled templates on disk never change a page."""

from jinja2 import DictLoader, Environment

from replay.report.template_cache import TemplateCache


def rendered(folder, source):
    cache = TemplateCache()
    cache.directory = str(folder)
    return (
        Environment(loader=DictLoader({"page": source}), bytecode_cache=cache).get_template("page").render()
    )


def test_a_changed_template_and_a_damaged_or_unwritable_cache_give_the_right_page(tmp_path):
    assert rendered(tmp_path / "cache", "{{ 1 + 1 }}") == "2"
    assert rendered(tmp_path / "cache", "{{ 1 + 2 }}") == "3"
    (kept,) = (tmp_path / "cache").iterdir()
    whole = kept.read_bytes()
    for length in range(0, len(whole), 19):
        kept.write_bytes(whole[:length])
        assert rendered(tmp_path / "cache", "{{ 1 + 2 }}") == "3"
    assert rendered(kept / "below a file", "{{ 1 + 2 }}") == "3"
