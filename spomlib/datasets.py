"""Published field data, fetched from their authors' repositories.

None carries a licence that lets us pass it on. Each file is downloaded once from a pinned address,
checked against its SHA-256 and kept in your cache folder. If ``SPOMLIB_DATA_DIR`` is set, the
files are read from that folder instead, and nothing is downloaded. Cite the `credit`.
"""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .common.progress import quiet
from .surveys.counts import Counts

__all__ = ["aland", "aland_landscape", "credit", "lynx", "murrelets", "salamanders", "woodpeckers"]

_HOST = "https://raw.githubusercontent.com"


class _Source(NamedTuple):
    credit: str
    #: The repository, the commit and the folder.
    place: str
    checksums: dict[str, str]


_ALAND = _Source(
    "Glanville fritillaries in Åland: Opedal et al. (2020), Ecology, doi:10.1002/ecy.3186.",
    "oysteiop/AlandInteractions/252e0ce01a48d3aae7c665fd70852e3b539e5a80/data",
    {"TotalPatchDat.csv": "507495c59e6f43615efadeb29eec9abecb1065f9faec9364cc96fe100f980e69"},
)
_SOURCES = {
    "aland": _ALAND,
    "aland_landscape": _ALAND._replace(
        checksums={
            "patch_data.csv": "0760c999b9d3537696e0e17c36716619f9773091af6c0f3521478ad8cdc7c834"
        }
    ),
    "lynx": _Source(
        "Eurasian lynx in the Alps: KORA and the SCALP project, and Progetto Lince Italia; "
        "Molinari-Jobin et al. (2012); Kéry and Royle (2021), Applied Hierarchical Modeling in "
        "Ecology, volume 2.",
        "cran/AHMbook/8c006b16dae02d30a174c0dc754488c542e54b64/data",
        {"EurasianLynx.rda": "4a542dd91125366b525c9082e702927eddfeee9e48a1a8b2f791e504e6d98d32"},
    ),
    "murrelets": _Source(
        "Ancient murrelet chicks: Laskeek Bay Conservation Society; Parker et al. (2020), "
        "doi:10.1007/s10651-020-00455-3.",
        "cran/quickNmix/bea6957df9becc8e8856420c33f0878a28717120/data",
        {"anmu.rda": "6d948ffba9c83de2482f300db7bb19c295154b91d7563db23ab96311c2aab623"},
    ),
    "salamanders": _Source(
        "Northern dusky salamanders: Zipkin et al. (2014), Ecology 95:22.",
        "zipkinlab/Structured_Nmixture_models-Zipkin_et_al_Ecology_2014/"
        "d9d4159b996d5df97f805343eba7dc84311aeb11",
        {
            "saldata.aggregated_J.csv": (
                "fda46c1d53a1fd0481cecde86fcb0189e8a9a5ce3508d6bd5bfb666c79f3bd2e"
            ),
            "saldata.aggregated_A.csv": (
                "de8351521bb57d6164baeef933a83e4b9b8f163216395c1a7aa47425b4728664"
            ),
        },
    ),
    "woodpeckers": _Source(
        "Green woodpeckers in Switzerland: Kéry and Royle (2021), Applied Hierarchical Modeling "
        "in Ecology, volume 2.",
        "cran/AHMbook/8c006b16dae02d30a174c0dc754488c542e54b64/data",
        {"greenWoodpecker.rda": "02b5b0183d405fe71366b04bff811df2c44528d5b2bc50d4a7a1b272d14a74a2"},
    ),
}


def credit(name: str) -> str:
    """Whom to cite for a data set.

    Parameters
    ----------
    name : str
        The name of its function, such as ``"lynx"``.

    Returns
    -------
    str
        The authors and their publication.

    Examples
    --------
    >>> import spomlib as sp
    >>> sp.datasets.credit("salamanders")
    'Northern dusky salamanders: Zipkin et al. (2014), Ecology 95:22.'
    """
    if name not in _SOURCES:
        raise ValueError(f"there is no data set {name!r}; there are {', '.join(_SOURCES)}")
    return _SOURCES[name].credit


def aland() -> pd.DataFrame:
    """Occupancy of 4,709 patches by the Glanville fritillary, 2000 to 2018.

    Returns
    -------
    pandas.DataFrame
        A row is a patch and a column a year: 1 where ``MelC`` is above 0, NaN where the patch was
        not surveyed, and otherwise 0.
    """
    (path,) = _files(_SOURCES["aland"])
    rows = pd.read_csv(path).assign(occupied=lambda table: (table["MelC"] > 0).astype(float))
    table = rows.pivot(index="Patch", columns="Year", values="occupied")
    return table.rename_axis(index="patch", columns="year")


def aland_landscape(*, complete: bool = False) -> Counts:
    """The histories of `aland`, for the patches whose area and position are published.

    Parameters
    ----------
    complete : bool
        If True, only the 1,931 patches that were surveyed in every year. By default, all.

    Returns
    -------
    Counts
        Of shape (patch, 19, 1). The covariates are `area` (m²), and `x` and `y` (km).
    """
    (path,) = _files(_SOURCES["aland_landscape"])
    patches = pd.read_csv(path, index_col="Patch")[["AREA", "X", "Y"]].dropna()
    histories = aland().dropna(how="any" if complete else "all")
    histories = histories[histories.index.isin(patches.index)]
    return Counts(
        histories.to_numpy()[..., None],
        tuple(histories.index),
        tuple(map(int, histories.columns)),
        covariates={
            str(name).lower(): patches[name][histories.index].to_numpy() for name in patches
        },
    )


def lynx() -> Counts:
    """Records of lynx (1 or 0) in 160 Swiss cells of 10 km, three times a winter, 1994 to 2016.

    These are the certain records west of x = 4185 km, as in section 9.6 of Kéry and Royle (2021).

    Returns
    -------
    Counts
        Of shape (160, 23, 3). The covariates are `forest` (% cover), and `x` and `y` (km).
    """
    table = _r_object(*_files(_SOURCES["lynx"]))
    table = table.query("type == 'certain' and Cntry == 'Switzerland' and xcoord < 4185")
    table = table.sort_values(["site.nr", "Year"])
    cells = table.drop_duplicates("site.nr")
    columns = {"forest": "forest", "x": "xcoord", "y": "ycoord"}
    return Counts(
        table[["y.1", "y.2", "y.3"]].to_numpy(float, na_value=np.nan).reshape(len(cells), -1, 3),
        tuple(cells["site.nr"]),
        tuple(range(1994, 2017)),
        covariates={name: cells[column].to_numpy() for name, column in columns.items()},
    )


def murrelets() -> Counts:
    """Chicks at 6 sites, 1990 to 2006.

    Returns
    -------
    Counts
        Of shape (6, 17, 1). The site labels are ours, in the published order.
    """
    chicks = np.asarray(_r_object(*_files(_SOURCES["murrelets"])))
    sites = tuple(f"C{i + 1}" for i in range(len(chicks)))
    return Counts(chicks[..., None], sites, tuple(range(1990, 2007)))


def salamanders() -> Counts:
    """Juveniles and adults in 21 streams, in June and July of 2005 to 2011.

    Returns
    -------
    Counts
        Of shape (21, 7, 2, 2), with the classes "juvenile" and "adult".
    """
    tables = [pd.read_csv(path, index_col="Stream") for path in _files(_SOURCES["salamanders"])]
    values = np.stack([table.to_numpy(float).reshape(-1, 7, 2) for table in tables], axis=-1)
    years, months = tuple(range(2005, 2012)), ("June", "July")
    return Counts(values, tuple(tables[0].index), years, months, ("juvenile", "adult"))


def woodpeckers() -> Counts:
    """Birds in 267 quadrats, 2004 to 2017, on up to three visits a year.

    Returns
    -------
    Counts
        Of shape (267, 14, 3). The covariates are `elevation` (m), `forest` (% cover) and `date`
        (day of the year). The site labels are ours, in the published order.
    """
    table = _r_object(*_files(_SOURCES["woodpeckers"]))

    def numbers(pattern: str) -> Any:
        return table.filter(regex=pattern).to_numpy(float, na_value=np.nan)

    covariates = {name: numbers(f"^{name}$")[:, 0] for name in ("elevation", "forest")}
    return Counts(
        numbers("count$").reshape(-1, 14, 3),
        tuple(f"Q{i + 1:03}" for i in range(len(table))),
        tuple(range(2004, 2018)),
        covariates=covariates | {"date": numbers("date$").reshape(-1, 14, 3)},
    )


def _r_object(path: Path) -> Any:
    import rdata

    with warnings.catch_warnings(action="ignore"):  # These files do not state their encoding.
        (found,) = rdata.read_rda(path).values()
    return found


def _wanted(_record: object) -> bool:
    return not quiet()


def _files(source: _Source) -> list[Path]:
    import pooch

    given = os.environ.get("SPOMLIB_DATA_DIR")
    folder, paths = Path(given or pooch.os_cache("spomlib")), []
    for name, checksum in source.checksums.items():
        path, address = folder / name, f"{_HOST}/{source.place}/{name}"
        advice = f"Download {address} and put it at {path}."
        if not given:
            pooch.get_logger().addFilter(_wanted)
            try:
                pooch.retrieve(address, f"sha256:{checksum}", name, folder)
            except OSError as error:
                raise OSError(
                    f"{name} could not be fetched ({type(error).__name__}). {advice}"
                ) from None
            except ValueError:
                raise OSError(f"The download of {name} has the wrong checksum. {advice}") from None
            finally:
                pooch.get_logger().removeFilter(_wanted)
        elif not path.is_file():
            raise FileNotFoundError(f"SPOMLIB_DATA_DIR does not hold {name}. {advice}")
        elif pooch.file_hash(str(path)) != checksum:
            raise OSError(f"{path} has the wrong checksum, so it is not as published. {advice}")
        paths.append(path)
    return paths
