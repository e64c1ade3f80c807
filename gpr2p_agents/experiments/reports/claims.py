"""The evidence for each of a study's claims, and the verdict that a fixed rule draws from it."""

from collections.abc import Sequence
from math import isclose, isnan

from gpr2p_agents.experiments.reports.results import SIGNIFICANCE, Comparison, Results, pooled_lead
from gpr2p_agents.experiments.reports.tables import lineups
from gpr2p_agents.experiments.reports.text import markdown, table
from gpr2p_agents.experiments.sweeps.study import Claim

_RULES = f"""\
A cell is one task at one budget. Two methods are compared in a cell by a two-sided paired test
over seeds (Student's t; exact McNemar for success rates). Significant means p < {SIGNIFICANCE},
with no correction for the number of cells: between equal methods, one cell in 40 comes out
significantly worse by chance. The pooled lead is the difference in standard deviations of a cell's
scores, averaged over the cells, and tested over seeds. Its 95% interval is in brackets.

One method beating another *holds* if the pooled lead is significant and no cell is significantly
worse, *holds on the whole* if some are, is *reversed* if the pooled lead is significantly
negative, and is *not shown* otherwise. A lead is positive where the first method is better, also
for steps."""


def claims(results: Results) -> list[str]:
    tests = {"beats": _beats, "ranks_first": _ranks_first, "never_worse": _never_worse}
    blocks = [f"# Claims: {markdown(results.study.title)}", _RULES]
    for claim in results.study.claims:
        blocks += [f"## {markdown(claim.title)}", *tests[claim.test](results, claim)]
    return blocks


def _beats(results: Results, claim: Claim) -> list[str]:
    assert claim.than is not None
    rows, details = [], []
    for method in claim.methods:
        if not (cells := results.compare(method, [claim.than])):
            rows.append([method, "no episodes", *"–––––"])
            continue
        lead = pooled_lead(cells)
        better, worse = _significant(cells, +1), _significant(cells, -1)
        if lead.p_value >= SIGNIFICANCE:
            verdict = "not shown"
        else:
            verdict = "reversed" if lead.mean < 0 else "holds on the whole" if worse else "holds"
        ahead, behind = sum(c.lead > 0 for c in cells), sum(c.lead < 0 for c in cells)
        signs = f"{ahead} / {len(cells) - ahead - behind} / {behind}"
        rows.append([method, verdict, signs, better, worse, lead, f"{lead.p_value:.2g}"])
        details += [f"Lead of {markdown(method)} in each cell:", _cell_table(cells)]
    header = [f"Against {claim.than}", "Verdict", "Cells ahead / level / behind"]
    header += ["Significantly better", "Significantly worse", "Pooled lead", "p"]
    return [table(header, rows), *details]


def _ranks_first(results: Results, claim: Claim) -> list[str]:
    rows = []
    for title, methods in lineups(results.study).items():
        mrr = {method: row[-1] for method, row in results.mrr(methods).items()}
        for method in claim.methods:
            if method not in mrr or len(mrr) < 2 or isnan(mrr[method]):
                continue
            others = {name: value for name, value in mrr.items() if name != method}
            rival = max(others, key=others.__getitem__)
            place = 1 + sum(v > mrr[method] and not isclose(v, mrr[method]) for v in mrr.values())
            first = "tied" if isclose(mrr[rival], mrr[method]) else "holds"
            verdict = first if place == 1 else "does not hold"
            best_other = f"{rival}, {mrr[rival]:.3f}"
            rows.append([method, title, verdict, place, f"{mrr[method]:.3f}", best_other])
    return [table(["Method", "Ranking", "Verdict", "Place", "MRR", "Best other"], rows)]


def _never_worse(results: Results, claim: Claim) -> list[str]:
    blocks = []
    for method in claim.methods:
        rivals = [other.name for other in results.study.methods if other.name != method]
        cells = results.compare(method, rivals)
        worse = _significant(cells, -1)
        verdict = "no episodes" if not cells else "does not hold" if worse else "holds"
        blocks += [
            f"{markdown(method)}: **{verdict}**. Of {len(cells)} cells, it is significantly worse "
            f"than the cell's best other method in {worse}, and significantly better in "
            f"{_significant(cells, +1)}. The best is chosen on the same seeds, which favours it.",
            _cell_table(cells, name_rival=True),
        ]
    return blocks


def _significant(cells: Sequence[Comparison], sign: int) -> int:
    return sum(cell.significant and sign * cell.lead > 0 for cell in cells)


def _cell_table(cells: Sequence[Comparison], *, name_rival: bool = False) -> str:
    """A row for each task, and a column for each of its budgets."""
    rows: dict[str, list[str]] = {}
    for cell in cells:
        rival = f" on {cell.rival}" if name_rival else ""
        mark = (", better" if cell.lead > 0 else ", worse") if cell.significant else ""
        text = f"{cell.budget}: {cell.lead:+.2f}{rival} (p = {cell.p_value:.2g}{mark})"
        rows.setdefault(cell.task.name, []).append(text)
    width = max(map(len, rows.values()), default=0)
    padded = []
    for name, row in rows.items():
        lead = pooled_lead([cell for cell in cells if cell.task.name == name])
        padded.append([name, *row, *[""] * (width - len(row)), lead])
    return table(["Task", *["Trials: lead"] * width, "Pooled lead"], padded)
