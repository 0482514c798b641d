"""A reader's copies of the notebooks, as the book changes under them."""

from tools.reader.lab import hand_out


def write(folder, **texts):
    folder.mkdir(exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_text(text)


def contents(folder):
    return {path.name: path.read_text() for path in folder.glob("[!.]*")}


def test_edits_are_kept_and_the_rest_follows_the_book(tmp_path):
    book, mine = tmp_path / "book", tmp_path / "mine"
    write(book, plain="1", edited="1", steady="1", gone="1", gone_edited="1", deleted="1")
    assert hand_out(book, mine) == [] and contents(mine) == contents(book)

    write(mine, edited="mine", steady="mine", gone_edited="mine", own="mine", new="mine")
    write(book, plain="2", edited="2", new="2")
    for path in (book / "gone", book / "gone_edited", mine / "deleted"):
        path.unlink()
    for _ in range(2):
        assert hand_out(book, mine) == ["edited", "new"]
        kept = dict.fromkeys(["edited", "steady", "gone_edited", "own", "new"], "mine")
        assert contents(mine) == kept | {"plain": "2", "deleted": "1"}

    (mine / "edited").rename(mine / "renamed")  # As the message advises.
    assert hand_out(book, mine) == ["new"] and contents(mine)["edited"] == "2"
