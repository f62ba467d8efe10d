"""Whose flag is whose: by the file's links, or else by the flags' names."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

from xda.grid.labels import attribute
from xda.io.readers.cf.topics import is_general, judges_measurements, may_judge, topic
from xda.io.readers.cf.variables import Variables, group, linked, name_words, own_name
from xda.io.readers.flags import numbered_subject, tells_quality

# A flag such as wind_qc names a variable, which a subset of the file may no longer have.
_FOR_ANOTHER = re.compile(r"\w+_qc|qc_(?!flag)\w+")
_OF_PLACE = re.compile(r"(position|location|geolocation)_.*")
# EN4 checks temperature once, and flags only the potential temperature.
_FLAGGED_AS = {"TEMP": "POTM_CORRECTED"}


class Claim(NamedTuple):
    """A flag that may concern an observed variable."""

    flag: xr.DataArray
    #: False if it is not known to, so that it counts only if the user says so.
    apply: bool = True
    #: Whether values that cannot be interpreted deserve no warning.
    quiet: bool = False
    #: The coordinates that it judges, if any.
    of: tuple[str, ...] = ()


class Ownership:
    """The owners of one file's flags."""

    def __init__(self, file: Variables) -> None:
        self.file = file
        # Argo's grades of whole profiles, A to F, only sum up the flags of the levels.
        self.flags = {
            name: one
            for name, one in file.flags.items()
            if "table 2a" not in attribute(one, "conventions").lower()
        }
        self.linked = {name for one in file.all.values() for name in linked(one)}
        self.loose = {name: self._subject(name) for name in self.flags if name not in self.linked}
        # The speed's quality may well concern the components, which have none of their own.
        self.titled = {}
        for name in [name for name, subject in self.loose.items() if subject is None]:
            if subject := self._titled_subject(name):
                self.loose[name] = self.titled[name] = subject
        self.judging = {name for name in self.loose if tells_quality(self.flags[name])}

    def _subject(self, flag: str) -> str | None:
        """The variable that a flag is named after, as in `qartod_temp_flag` or `temperatureDD`."""
        parted = re.sub(r"(?<=[a-z\d])(?=[A-Z]{2,}$)", "_", flag.rpartition("/")[2])
        words, home = f"_{parted.lower()}_", group(self.flags[flag])
        others = {
            name: own_name(one)
            for name, one in self.file.all.items()
            if name not in self.file.flags and group(one) == home
        }
        named = [name for name, own in others.items() if f"_{own}_" in words] or [
            name for name, own in others.items() if f"_{own.removesuffix('_corrected')}_" in words
        ]
        return max(named, key=len, default=None)

    def _titled_subject(self, flag: str) -> str | None:
        """The variable that a flag's number or long name, such as "Salinity Quality", points to."""

        def title(one: xr.DataArray) -> frozenset[str]:
            return name_words(attribute(one, "long_name").partition("(")[0].replace("/", " "))

        others = [name for name in self.file.all if name not in self.file.flags]
        about = title(self.flags[flag]) - {"quality", "qc", "flag", "flags", "code", "for", "of"}
        alike = [name for name in others if about and title(self.file.all[name]) == about]
        return numbered_subject(flag, others) or (alike[0] if len(alike) == 1 else None)

    def claims(self, data: xr.DataArray, placing: list[xr.DataArray]) -> Iterator[Claim]:
        """The flags of a variable and of its coordinates."""
        owner = data
        if not self.flags.keys() & linked(data):
            owner = self.file.all.get(_FLAGGED_AS.get(str(data.name), ""), data)
        own, places = linked(owner), [one.name for one in placing]
        of_place = {name for one in placing for name in linked(one)}
        # Where a file links flags to its variables, one that is linked to none is not for all.
        unlinked = not self.linked & self.flags.keys() - of_place
        unflagged = not self.flags.keys() & own and owner.name not in self.loose.values()
        for name, flag in self.flags.items():
            if not self.file.fits(flag, data):
                continue
            subject, judges = self.loose.get(name, ""), name in self.judging
            if name in own:
                yield Claim(flag)
            elif subject == owner.name:
                yield Claim(flag, quiet=not judges)
            elif name in of_place or subject in places or _OF_PLACE.fullmatch(own_name(flag)):
                values = flag.values
                constant = bool(values.size and (values == values.flat[0]).all())
                of = [one for one in placing if name in linked(one) or one.name == subject]
                yield Claim(flag, quiet=constant, of=tuple(str(one.name) for one in of))
            elif name in self.titled and unflagged:
                yield Claim(flag, apply=False, quiet=not judges)
            elif subject is None and name in self.file.source.flags.accepted:
                yield Claim(flag)
            elif subject is None and self._is_for(flag, data):
                sure = is_general(name) or _shares_name(flag, data)
                likely = judges and (sure or self._may_judge(flag, data))
                yield Claim(flag, apply=judges and unlinked and sure, quiet=not likely)

    def _may_judge(self, flag: xr.DataArray, data: xr.DataArray) -> bool:
        def titles(one: xr.DataArray) -> list[str]:
            return [attribute(one, "long_name"), attribute(one, "standard_name")]

        others = self.file.all.keys() - {*self.file.flags, data.name}
        others -= {name for names in self.file.roles.values() for name in names}
        own = [str(data.name), *titles(data)]
        return may_judge(str(flag.name), own, others, " ".join(titles(flag)))

    def _is_for(self, flag: xr.DataArray, data: xr.DataArray) -> bool:
        """False if a flag's group or name shows that it is for a variant or another quantity."""
        if not group(data).startswith(group(flag)):
            return False
        first = own_name(data).partition("_")[0] + "_"
        akin = [name for name in self.loose if own_name(self.flags[name]).startswith(first)]
        if flag.name not in akin and any(self.loose[n] is None and n in self.judging for n in akin):
            return False  # tb_h has tb_qual_flag_h, so retrieval_qual_flag is not for it
        stem, _, variant = own_name(flag).partition("_flag_")
        if variant:  # retrieval_qual_flag_option2 is for soil_moisture_option2
            return own_name(data).endswith(f"_{variant}") or f"_{variant}_" in own_name(data)
        variants = [own_name(one).partition(f"{stem}_")[2] for one in self.flags.values()]
        return not any(own_name(data).endswith(f"_{one}") for one in variants if one)


def _shares_name(flag: xr.DataArray, data: xr.DataArray) -> bool:
    """Whether it is a quality flag with the data's words, as tb_qual_flag_h has those of tb_h."""
    name, about = str(flag.name), topic(str(flag.name))
    if _FOR_ANOTHER.fullmatch(own_name(flag)) or about <= {"air", "water"}:
        return False
    return judges_measurements(name) and about <= name_words(str(data.name))
