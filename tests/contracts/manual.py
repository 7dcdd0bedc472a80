"""The classes that docs/extending.md defines, and their source."""

import ast
import re

from oracles import ROOT

_CODE = "\n".join(re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "extending.md").read_text(), re.M | re.S))
_DEFINITIONS = [node for node in ast.parse(_CODE).body if isinstance(node, ast.ClassDef | ast.Import | ast.ImportFrom)]
_names = {}
exec(compile(ast.Module(_DEFINITIONS, []), "extending.md", "exec"), _names)

SABR, Cliquet, BermudanPut = (_names[name] for name in ("SABR", "Cliquet", "BermudanPut"))
HoLee = _names["HoLee"]
SOURCES = {node.name: ast.get_source_segment(_CODE, node) for node in _DEFINITIONS if isinstance(node, ast.ClassDef)}
