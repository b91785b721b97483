"""The figures as Markdown tables and an SVG plot."""

import re

from tests.support.shared import ROOT

PEERS = ("nginx", "HAProxy")
_COLOURS = ("#8c8c8c", "#b9b9b9", "#1b6ca8", "#63a4d4")


def ratios(figures):
    """Work per CPU second, against the better peer."""
    best = min(figures[name].cpu_per_request for name in PEERS)
    return {name: best / found.cpu_per_request for name, found in figures.items()}


def _table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _duration(seconds):
    return f"{seconds * 1e3:,.0f} ms" if seconds > 0.01 else f"{seconds * 1e6:,.0f} µs"


def speed_table(compared):
    rows = []
    for load, figures in compared.items():
        for number, ((name, found), ratio) in enumerate(
            zip(figures.items(), ratios(figures).values(), strict=True)
        ):
            rows.append(
                [
                    "" if number else load.name,
                    name,
                    f"{found.megabytes_per_second:,.0f}",
                    f"{found.cpu_per_gigabyte:.2f} s",
                    _duration(found.cpu_per_request),
                    f"{found.first_byte * 1e3:.2f} ms",
                    f"{found.peak_megabytes:.0f} MB",
                    f"{ratio:.2f}" if name in PEERS else f"**{ratio:.2f}**",
                ]
            )
    header = ["Load", "Relay", "MB/s", "CPU per GB", "CPU per request", "First byte", "Peak memory", "Ratio"]
    return _table(header, rows)


def scale_table(results):
    return _table(["Measure", "Figure"], [[result.name, result.figure] for result in results])


def plot(compared):
    left, unit, y, shapes = 150, 300, 50, []
    for load, figures in compared.items():
        shapes.append(f'<text x="10" y="{y}" font-weight="bold">{load.name}</text>')
        for (name, ratio), colour in zip(ratios(figures).items(), _COLOURS, strict=True):
            y += 20
            shapes += [
                f'<text x="{left - 8}" y="{y}" text-anchor="end">{name}</text>',
                f'<rect x="{left}" y="{y - 12}" width="{ratio * unit:.0f}" height="15" fill="{colour}"/>',
                f'<text x="{left + ratio * unit + 6:.0f}" y="{y}">{ratio:.2f}</text>',
            ]
        y += 34
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="720" height="{y - 14}" font-family="sans-serif"'
            ' font-size="13">',
            '<rect width="100%" height="100%" fill="white"/>',
            '<text x="10" y="22" font-size="15">Work per CPU second; the better peer is 1</text>',
            *shapes,
            "</svg>\n",
        ]
    )


def write_docs(compared, tables):
    (ROOT / "docs/development/performance.svg").write_text(plot(compared))
    page = ROOT / "docs/development/performance.md"
    between = r"(?s)(?<=<!-- figures -->\n).*(?=<!-- end of figures -->)"
    page.write_text(re.sub(between, lambda _: tables + "\n", page.read_text()))
