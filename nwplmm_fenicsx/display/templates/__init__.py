"""Internal. Loads the Jinja templates of the report and of the tables in notebooks."""

import json
from pathlib import Path

import jinja2


def template(name: str) -> jinja2.Template:
    """Load a template of this directory. The template escapes all text that it is given."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["given"] = lambda value: value not in (None, [], {})
    environment.filters["as_text"] = lambda value: (
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    )
    return environment.get_template(name)
