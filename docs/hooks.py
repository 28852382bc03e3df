"""A MkDocs hook that writes out the catalogue of codes, so that the manual cannot fall behind it."""

from schisto.dsl import catalogue
from schisto.editor.explaining import as_markdown


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("<!-- catalogue -->", "\n\n".join(map(as_markdown, catalogue().values())))
