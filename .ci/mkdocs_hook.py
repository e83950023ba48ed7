"""In a table, GitHub needs a backslash before a bar in code, and MkDocs would print it."""


def on_page_content(html: str, **_: object) -> str:
    """Take those backslashes out."""
    return html.replace("\\|", "|")
