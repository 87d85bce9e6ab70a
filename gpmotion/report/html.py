"""A page from a template: one file that needs no other, no script and no network."""

import base64
from pathlib import Path

import jinja2

from gpmotion import __version__
from gpmotion.files.atomic import writing


def write_page(path: Path, template: str, **content: object) -> None:
    """Replace ``path`` with a filled template of this package. All text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gpmotion.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda picture: base64.b64encode(picture).decode()
    page = environment.get_template(template).render(version=__version__, **content)
    with writing(path) as file:
        file.write(page.encode(errors="backslashreplace"))
