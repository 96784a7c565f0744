"""One log in the forms in which controllers, spreadsheets, pandas and R save it."""

import json
from datetime import UTC, datetime

START = 1_750_000_000
TRUTH = [
    {
        "time": k * 60.25,
        "laser_on": k % 3 != 2,
        "layer": 998 + k // 2,
        "build": "Düse 7; a, b" if k < 4 else "42",
        "x": -12.5 + 1.27 * k,
        "power": 900 + 50.5 * k,
    }
    for k in range(24)
]
SWITCHES = ["1 0", "True False", "TRUE FALSE", "WAHR FALSCH", "VRAI FAUX", "on off", "-1 0", "T F"]
CLOCKS = {
    "time_s": lambda t, number: number(t),
    "Time (ms)": lambda t, number: number(1000 * t),
    "time": lambda t, number: number(START + t),
    "Timestamp": lambda t, number: str(round(1000 * (START + t))),
    "TIME": lambda t, number: datetime.fromtimestamp(START + t, UTC).isoformat(),
    "DateTime": lambda t, number: datetime.fromtimestamp(START + t, UTC).strftime("%d.%m.%Y %H:%M:%S.%f")[:-3],
    "Time": lambda t, number: f"{(3000 + t) // 60 % 60:02.0f}:{(3000 + t) % 60:05.2f}",
}


def saved(rng):
    """The bytes of `TRUTH` in a form that `rng` chooses, and the encoding that a user would have to name."""
    if rng.random() < 0.1:
        return "\n".join(json.dumps(row | {"note": 1}) for row in TRUTH).encode(
            rng.choice(["utf-8-sig", "utf-16"])
        ), None
    separator = rng.choice(",;\t| ")
    decimal = rng.choice(".,") if separator != " " else "."
    group = rng.choice(["", "", "'", "\xa0", "," if decimal == "." else "."])
    places, quote_all = rng.choice([2, 4, 6]), rng.random() < 0.2

    def number(value, places=places):
        return f"{value:,.{places}f}".translate({ord(","): group, ord("."): decimal})

    def line(cells):
        quoted = (
            '"' + c.replace('"', '""') + '"' if quote_all or not c or set(c) & {separator, '"', "\n"} else c
            for c in cells
        )
        return separator.join(quoted)

    on, off = rng.choice([*map(str.split, SWITCHES), [number(1), number(0)]])
    clock = rng.choice(list(CLOCKS))
    units_row, inches, whole_places = rng.random() < 0.3, rng.random() < 0.3, rng.choice([0, 0, 1])
    x_unit = "inch" if inches else "mm"
    columns = {
        clock.replace(" ", "") if separator == " " else clock: lambda row: CLOCKS[clock](row["time"], number),
        rng.choice(["laser_on", "LaserOn", "laser.on"]): lambda row: on if row["laser_on"] else off,
        "Layer": lambda row: number(row["layer"], whole_places),
        "build": lambda row: row["build"] + f"{decimal}0" * (whole_places and row["build"] == "42"),
        "x" if units_row else rng.choice([f"X[{x_unit}]", f"x_{x_unit}", f"x({x_unit})"]): (
            lambda row: number(row["x"] / (25.4 if inches else 1), 6)
        ),
        "Power": lambda row: number(row["power"]),
        "note": lambda row: rng.choice(["", "ok", '6" nozzle', "NA", "two\nlines" if separator != " " else "-"]),
    }
    titles = rng.sample(list(columns), len(columns))
    header = [line(titles)]
    if units_row:
        header.append(line([{"x": x_unit, "Power": "W"}.get(title, "-") for title in titles]))
    rows = [line([columns[title](row) for title in titles]) for row in TRUTH]
    extra = rng.choice(["", "index", "row names", "trailing", "joined", "blank", "comment"])
    if extra == "index":
        header = [line([""]) + separator + text for text in header]
        rows = [f"{at}{separator}{text}" for at, text in enumerate(rows)]
    elif extra == "row names" and not units_row:
        rows = [f'"{at + 1}"{separator}{text}' for at, text in enumerate(rows)]
    elif extra == "trailing":
        header, rows = ([text + separator for text in part] for part in (header, rows))
    else:
        rows[9:9] = {"joined": header, "blank": ["", separator * 5], "comment": ["# paused, by operator"]}.get(
            extra, []
        )
    preamble = rng.choice(
        [[], [f"sep={separator}"], ["Machine log", f"Time{separator}14:03", f"Build{separator}7", ""]]
    )
    ending = rng.choice(["\n", "\r\n", "\r"])
    text = ending.join(preamble + header + rows) + rng.choice(["", ending, ending + "\x1a"])
    encoding = rng.choice(["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
    return text.encode(encoding), encoding if encoding in ("cp1252", "utf-16-le", "utf-16-be") else None
