"""Unit conversion, through pint with cf-xarray's registry."""

import re
import threading
from functools import lru_cache
from typing import Any

from xda.errors import UnitsError

# Spellings found in geoscience files that pint rejects, or reads as coulomb, farad or millibarn.
_SPELLINGS = {
    r"(°|deg(rees?)?[ _.]*)?(c|cel[sc]ius|centigrade)": "degC",
    r"(°|deg(rees?)?[ _.]*)?(f|fahrenheit)": "degF",
    r"(°|deg(rees?)?[ _.]*)?(k|kelvins?)": "K",
    r"mb|mbars?|millibars?": "hPa",
    r"db|dbars?|decibars?": "dbar",
    r"hpa": "hPa",
    r"pa|pascals?": "Pa",
    r"met(er|re)s?": "m",
    r"msu( \(g/g\))?": "kg/kg",
    r"kts?": "knot",
    r"none|unitless|fraction|nondimensional|dimensionless|\(0 ?- ?1\)": "1",
}

# Salinity near 35 goes by all these labels; none of them implies a factor of a thousand.
_PRACTICAL_SALINITY = r"psu|pss[-_ ]?(78)?|practical[ _]salinity[ _]units?"
_SALINITY = _PRACTICAL_SALINITY + r"|1|1\.?0?e-0?3|0?\.001|ppt|parts?[ _]per[ _]thousand|none"
_SALINITY_NAME = r"so[sb]?|sss|(p|abs_?|r)?sal[nt]?([_\d].*)?|.*salin.*"

# pint's registry builds caches as it parses, and is not safe to share between threads.
_LOCK = threading.Lock()


def _parse(text: str) -> Any:
    from cf_xarray.units import units

    spelt = next(
        (unit for form, unit in _SPELLINGS.items() if re.fullmatch(form, text, re.IGNORECASE)),
        text,
    )
    try:
        return units.Quantity(1.0, units.Unit(spelt))
    except Exception:  # a scale factor, as in "1e-3 kg", needs the expression parser
        try:
            return units.Quantity(units(spelt))
        except Exception as error:  # pint raises tokenizer and type errors as well as its own
            raise UnitsError(f"{text!r} is not a unit that xda knows.") from error


@lru_cache(maxsize=1024)
def conversion(source: str, target: str, salinity: bool = False) -> tuple[float, float]:
    """(scale, offset) such that a value in `target` is scale * (the value in `source`) + offset.

    A difference, such as an error, converts by the scale alone.
    """
    source, target = source.strip(), target.strip()
    if source == target:
        return 1.0, 0.0
    both = (source, target)
    salinity = salinity or any(re.fullmatch(_PRACTICAL_SALINITY, u, re.IGNORECASE) for u in both)
    meant = ["g/kg" if salinity and re.fullmatch(_SALINITY, u, re.IGNORECASE) else u for u in both]
    if meant[0] == meant[1]:
        return 1.0, 0.0
    with _LOCK:
        start, end = map(_parse, meant)
        span = 2.0**20  # wide, so that an offset costs the scale no digits
        try:
            zero, far = (
                type(start)(value * start.magnitude, start.units).to(end.units).magnitude
                / end.magnitude
                for value in (0.0, span)
            )
        except TypeError as error:
            raise UnitsError(f"{source!r} cannot be converted to {target!r}.") from error
    return float((far - zero) / span), float(zero)


def is_salinity(*names: object) -> bool:
    """Whether any of a quantity's names or standard names is that of a salinity."""
    return any(re.fullmatch(_SALINITY_NAME, str(name), re.IGNORECASE) for name in names)


def convertible(source: str, target: str) -> bool:
    try:
        conversion(source, target)
    except UnitsError:
        return False
    return True


def split_amount(amount: float | str) -> tuple[float, str]:
    """The number and the unit of an amount such as "1000 km"; a plain number has the unit ""."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", str(amount))
    if match is None or isinstance(amount, bool):
        raise UnitsError(f"{amount!r} is not a number with an optional unit, such as '500 km'.")
    return float(match[1]), match[2]
