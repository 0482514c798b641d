"""The book as it is published.

`site` builds the HTML, `pdf` prints it, and `browser` opens it in Chromium. `contents` lists the
pages. `ledger` writes the page that sets each of the `claims` beside its checks.
"""
