"""Published results, computed afresh on simulated links.

A study is a module with a function ``run(plan: Plan)`` that yields a `rows.Row` for each figure
that it checks and a `charts.Chart` or `charts.Map` for each plot, in any order.
"""

STUDIES = {
    "pt-ofdm": "labdsp.studies.pt_ofdm",
    "nuc-ldpc": "labdsp.studies.nuc_ldpc",
    "sc-alamouti": "labdsp.studies.sc_alamouti",
    "dd-ofdm": "labdsp.studies.dd_ofdm",
    "turbo-pmd": "labdsp.studies.turbo_pmd",
    "pdl": "labdsp.studies.pdl",
}
"""Each study's module, which is imported only when it runs."""
