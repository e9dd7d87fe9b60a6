"""Messages in R's terms: its argument names, its layout of matrices, and positions that count from 1."""

import re

_QUOTED = re.compile(r"""((?<!\w)'[^']*'(?!\w)|"[^"]*")""")
_EVERYWHERE = {
    r"\(NaN\)": "(NA)",
    r"\bas NaN\b": "as NA",
    r"\btrue or false\b": "TRUE or FALSE",
    r"cells (go )?in rows": r"cells \1in columns",
    r"In your pyspacrt checkout, run: pip install": "Use install_pyspacrt(), or in your checkout: pip install",
}
_DOTTED = ("obj_null", "missing_id", "beta_Cutoff", "pvalue_Z", "MAF_Z", "CCsize_Z", "pvalue_GC", "CCsize_GC")
_RENAMED = {
    "run_gwas": {"id_column": "id", "covariate_file": "covariates"},
    "fit_loco": {"id_column": "id", "covariate_file": "covariates"},
    "run_set_tests": {"id_column": "id", "covariate_file": "covariates"},
}


def for_r(message: str, function: str) -> str:
    """Quoted text is the user's own, and stays as it is."""
    message = re.sub(r"(\w+)\['([XY]Z)'\]", r"\1$\2", message)
    parts = _QUOTED.split(message)
    parts[::2] = [_translated(part, function) for part in parts[::2]]
    return "".join(parts)


def _translated(text: str, function: str) -> str:
    text = re.sub(r"(\d+) \(counting from 0\)", lambda found: str(int(found[1]) + 1), text)
    text = re.sub(r"(?<![\w/-])--([a-z][a-z-]*)", lambda found: found[1].replace("-", "_"), text)
    for pattern, replacement in _EVERYWHERE.items():
        text = re.sub(pattern, replacement, text)
    names = {name: name.replace("_", ".") for name in (*_DOTTED, "Cutoff_GC", "Cutoff_meta")} | _RENAMED.get(
        function, {}
    )
    return re.sub(r"(?<![\w/.])\w+(?![\w/])", lambda found: names.get(found[0], found[0]), text)
