"""For MkDocs: links to the repository's own files, which the site does not hold, become plain text."""

import logging
import re
from pathlib import Path
from typing import Any

_log = logging.getLogger("mkdocs.hooks")


def on_page_markdown(markdown: str, page: Any, config: Any, **_: Any) -> str:
    """A missing file is a warning, which fails a strict build."""
    folder = Path(page.file.abs_src_path).parent

    def unlinked(link: re.Match[str]) -> str:
        target = (folder / link[2]).resolve()
        if target.is_relative_to(Path(config.docs_dir).resolve()):
            return link[0]
        if not target.exists():
            _log.warning("%s links to %s, which does not exist", page.file.src_uri, link[2])
        return link[1]

    return re.sub(r"\[([^][]+)\]\((\.\./[^)#]+)[^)]*\)", unlinked, markdown)
