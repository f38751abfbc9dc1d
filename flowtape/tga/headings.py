"""What a column's heading says: its quantity, its unit, and how likely it is the column wanted."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from ceo.aliases import Floats

# Each unit: quantity, factor and offset to s, K or mg (per cent and fractions: to 1), and its spellings.
UNITS = {
    "s": ("time", 1.0, 0.0, "s sec secs second seconds sek sekunden seg с сек 秒"),
    "ms": ("time", 1e-3, 0.0, "ms msec milliseconds"),
    "min": ("time", 60.0, 0.0, "min mins minute minutes minuten minutos mn мин 分 分钟"),
    "h": ("time", 3600.0, 0.0, "h hr hrs hour hours ч"),
    "K": ("temperature", 1.0, 0.0, "k kelvin kelvins degk к"),
    "°C": ("temperature", 1.0, 273.15, "c oc degc cel celsius centigrade gradc"),
    "°F": ("temperature", 5 / 9, 459.67 * 5 / 9, "f degf fahrenheit"),
    "mg": ("mass", 1.0, 0.0, "mg milligram milligrams мг"),
    "µg": ("mass", 1e-3, 0.0, "ug microgram micrograms"),
    "g": ("mass", 1e3, 0.0, "g gram grams г"),
    "kg": ("mass", 1e6, 0.0, "kg"),
    "%": ("mass", 0.01, 0.0, "% percent pct percentage"),
    "fraction": ("mass", 1.0, 0.0, "fraction frac normalized normalised relative"),
}
SPELLINGS = {spelling: unit for unit, (*_, spellings) in UNITS.items() for spelling in spellings.split()}
RELATIVE = ("%", "fraction")
_FOREIGN_UNITS = re.compile("mw|uw|w|uv|mv|v|ml|l|j|pa|kpa|bar|mbar|sccm|ppm")
_NAMES = {
    "time": re.compile(
        r"\w*time|timestamp|\w*zeit|elapsed|duration|temps|tempo|tiempo|tijd|tid|aika|czas|cas|время"
        r"|.*[时時][间間]"
    ),
    "temperature": re.compile(r"(?!temp[so]$)\w*temp\w*|ts|tr|tsample|teplota|темп\w*|.*温度.*"),
    "mass": re.compile(
        r"\w*mass[ae]?|\w*weight|wt|tga?|\w*gewicht|mas[ay]|poids|peso|hmotnost|масс[аы]|вес|тг"
        r"|.*[质質重]量.*|(masse|gewicht)\w*(verlust|anderung|zunahme|abnahme)|.*失重"
    ),
}
_NEVER = re.compile(
    r"deriv\w*|dtga?|dt|rate|mlr|flow|dsc|s?dta|hf|baseline|blank|std|stdev|sd|sigma|uncertainty|unc|uc|err"
    r"|error|diff|difference|humidity|ln|log|.*速[率度]"
)
_SET_POINT = re.compile(
    r"t?prog\w*|tr|t?set\w*|sp|sv|stpt|requested|theoretical|\w*soll\w*|vorgabe|target|t?nom|nominal\w*"
    r"|command\w*|cmd|demand\w*|desired|consign[ae]|impostata|zadana|задан\w*|уставка|программ\w*"
    r"|.*(设定|設定|程序|目标|目標).*"
)
# Measured away from the sample, or not the run's own reading. These rank above a set point.
_SECOND_BEST = re.compile(
    r"furnace|oven|\w*ofen\w*|four|horno|forno|pieca|печи|.*炉.*|heater|ref|referen\w*|ambient|room|balance"
    r"|gas|purge|cjr?|junction|coolant|water|crucible|pan|tare|step|segment|fit|fitted|model|smoothed"
    r"|date|clock|timestamp|initial|unsubtracted|raw"
)
_SAMPLE = re.compile(
    r"\w*sample|ts|specimen|probe\w*|echantillon|muestra|amostra|campione|probki|образца|.*(样品|试样|試料).*"
)
_MEASURED = re.compile(r"t?meas|measured|actual|ist\w*|pv")
# What a column of mass may hold in place of the mass itself. The first that fits counts.
_SENSES = {
    "conversion": re.compile(
        r"conversion\w*|conversao|conv|alpha|alfa|extent|burnoff|reacted|umsatz\w*|konwersja"
        r"|конверси\w|превращения|.*(转化率|転化率|反応率)"
    ),
    "gain": re.compile(r"gain|uptake|\w*zunahme"),
    "loss": re.compile(
        r"\w*loss|lost|released|\w*verlust|\w*abnahme|perte|perdida|perda|perdita|ubytek|потеря"
        r"|.*(失重|损失|減少).*"
    ),
    "change": re.compile(r"change|delta|dm|dw|\w*anderung|variation|variacion|изменение|.*[变変]化.*"),
}
_WEIGHING = re.compile(
    r"(sample|proben|start|anfangs)?(mass[ae]?|weight|gewicht)|wt|size|amount|einwaage|masa|poids|peso|масса"
    r"|вес|навеска|(样品|试样|試料)?[质質重]量|試料量"
)
_FILLER = re.compile(r"/|\d+|of|de|del|da|la|l|in|net")
_OTHER_MASS = re.compile(
    r"crucible|pan|holder|cup|lid|tare|gross|ref\w*|molar|resid\w*|final|end|after|dry|ash|loss|change|step"
    r"|range|limit|min|max"
)
_AT_FIRST = re.compile(r"initiale?|ini[cz]iale?|start\w*|anfangs\w*|einwaage|size|начальная|навеска")
_FORMULAS = {
    r"\([mw]_?[0oi] ?- ?[mw]_?t?\) ?/ ?\(.*?\)": "conversion",  # (m0-m)/(m0-mf)
    r"(\([mw]_?[0oi] ?- ?[mw]_?t?\)|1 ?- ?[mw]) ?/ ?[mw]_?[0oi]\b": "mass loss fraction",  # 1-m/m0
    r"\b[mw] ?/ ?[mw]_?[0oi]\b": "mass fraction",
    r"\b([mk]?g) ?/ ?\1\b": "fraction",
    r"burn[- ]off": "conversion",
}
_UNSPECIFIC = re.compile(
    r"value|values|sample|signal|residue|residual|remaining|corr|corrected|m|w|y|t|x|deg|degree|degrees"
    r"|thermocouple|tc|type|in|of|de|del|la|di|da|d|l|\d+"
)


@dataclass(frozen=True)
class Heading:
    """One column's heading. Among columns of one quantity, the highest `rank` is taken."""

    text: str
    quantity: str | None
    units: dict[str, str]  # the unit that it gives for each quantity
    named: bool  # by a word, not by its unit alone
    rank: int
    sense: str  # for a mass: "conversion", "gain", "loss", "change", or "" for the mass itself
    indirect: bool  # a set point, or measured away from the sample
    is_plain: bool  # it has no word, such as "dry", whose meaning we do not know
    is_unit: bool  # it holds nothing but a unit


def converted(values: Floats, unit: str | None) -> Floats:
    """In s, K or mg, or as a fraction. With no unit, as they are."""
    _, factor, offset, _ = UNITS[unit or "fraction"]
    return values * factor + offset


def _with_signs(text: str) -> str:
    """Code pages disagree on the signs for degree and micro, so any lone sign in their place is one."""
    lone_sign = r"(?<![^ /(\[])[^\x00-\x7f\s（［]"
    return re.sub(lone_sign + r"(?=g\b)", "µ", re.sub(lone_sign + r"(?=[CF]\b)", "°", text))


def _plain(text: str) -> str:
    text = re.sub(r"[°º]\s*[Сс]", " C", _with_signs(text))
    text = re.sub("[µμ]", "u", re.sub("[Δ∆]", "delta ", text)).replace("α", " alpha ")
    text = re.sub(r"[^\x00-\x7f]+(?=[CF]\b)", " ", text)
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower().replace("\u2212", "-")
    text = re.sub(r"(baseline|blank)[\W_]*(corr|subtr)[a-z]*|of[ _]initial", " ", text)
    for formula, words in _FORMULAS.items():
        text = re.sub(formula, f" {words} ", text)
    return re.sub(r"per\s+cent", "%", text)


def _tokens(text: str) -> list[str]:
    plain = re.sub(r"\d\s*(k|c)\s*(/|per|_)?\s*min", " ", _plain(text))  # a run's label, such as 10 K/min
    return re.findall(r"[a-z]+|[а-я]+|[\u4e00-\u9fff]+|%|/|-1\b|\d+", plain)


def _is_rate(tokens: list[str]) -> bool:
    """Whether the tokens hold one unit over another, as in %/min, 1/s or mg s-1."""
    for before, link, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if link in ("/", "per") and after in SPELLINGS:
            above = UNITS[SPELLINGS[before]][0] if before in SPELLINGS else None
            if before == "1" or above not in (None, UNITS[SPELLINGS[after]][0]):
                return True
    return any(unit in SPELLINGS and power == "-1" for unit, power in pairwise(tokens))


def _by_symbol(text: str) -> list[str]:
    """The quantity of a heading such as t or T, in which case matters."""
    symbol = re.sub(r"[^\w/]", "", text)
    if symbol.lower() in ("m", "w"):
        return ["mass"]
    return {"t": ["time"], "T": ["temperature"]}.get(symbol, [])


@lru_cache(maxsize=1024)
def heading(text: str) -> Heading:
    """Read one heading."""
    tokens = _tokens(text)
    words = [token for token in tokens if token != "/"]
    units = {UNITS[SPELLINGS[word]][0]: SPELLINGS[word] for word in words if word in SPELLINGS}
    others = [word for word in words if word not in SPELLINGS and not _FOREIGN_UNITS.fullmatch(word)]

    def says(pattern: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(word) for word in others)

    def says_only(*patterns: re.Pattern[str]) -> bool:
        return all(any(pattern.fullmatch(word) for pattern in patterns) for word in others)

    sense = next((sense for sense, pattern in _SENSES.items() if says(pattern)), "")
    names = [quantity for quantity, pattern in _NAMES.items() if says(pattern)]
    if not names and sense == "conversion" and set(units) <= {"mass"}:
        names = ["mass"]
    names = names if names or units else _by_symbol(text)
    agreed = [quantity for quantity in names if quantity in units]
    if units and not agreed and {"temps", "tg", "tga"} & set(words):
        names = []  # these also head temperatures
    quantity = next(iter(agreed or names or list(units)[::-1]), None)
    named = quantity in names
    foreign = not agreed and any(_FOREIGN_UNITS.fullmatch(word) for word in words[1:])
    unspecific = says_only(_UNSPECIFIC, _SAMPLE, _MEASURED, *_SENSES.values())
    if says(_NEVER) or _is_rate(tokens) or foreign or (quantity == "temperature" and sense):
        quantity = None
    elif quantity == "mass" and not named and not unspecific and units["mass"] in RELATIVE:
        quantity = None  # per cent of something else, such as oxygen

    rank = 2 if named or unspecific or (quantity == "temperature" and says(_SAMPLE)) else 0
    if sense:
        rank -= 1
    is_plain = says_only(_UNSPECIFIC, _SAMPLE, _MEASURED, _SECOND_BEST, *_NAMES.values(), *_SENSES.values())
    # An unknown word may turn the sample's temperature into its set point.
    if is_plain and (says(_SAMPLE) or says(_MEASURED)):
        rank += 1
    if says(_SET_POINT) or sense == "conversion":
        rank -= 8
    elif says(_SECOND_BEST):
        rank -= 4
    indirect = says(_SET_POINT) or says(_SECOND_BEST)
    is_unit = all(word in ("deg", "degrees", "wt", "-1", "1") for word in others)
    shown = _with_signs(" ".join(text.split()))
    return Heading(shown, quantity, units, named, rank, sense, indirect, is_plain, is_unit)


def names_the_weighing(label: str) -> int:
    """How surely a label in a header means the sample's first mass: 2 if it says so, 1 if it may, else 0."""
    label = re.sub(r"\b[mw]_?0\b", "initial mass", label, flags=re.I)
    words = [word for word in _tokens(label) if word not in SPELLINGS and not _FILLER.fullmatch(word)]
    masses = [word for word in words if _WEIGHING.fullmatch(word)]
    owners = [word for word in words if _SAMPLE.fullmatch(word) or _AT_FIRST.fullmatch(word)]
    if masses and set(words) <= {*masses, *owners}:
        return 2 if owners else 1
    # As in "Sample: pine, mass", or "Sample:". A mass in a sample's name is only nominal.
    of_the_sample = words[:1] == ["sample"] and (len(words) == 1 or words[-1] in masses)
    return int(of_the_sample and not any(map(_OTHER_MASS.fullmatch, words)))
