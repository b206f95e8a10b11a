import lpmdp
from lpmdp.analysis.report import sections_for


def test_a_report_charts_the_declared_states_and_not_the_counter():
    queue = lpmdp.Events(
        state={"jobs": {"min": 0, "max": 1}},
        events={
            "arrive": {"rate": 0.5, "when": "jobs == 0", "update": {"jobs": 1}},
            "serve": {"duration": "fixed(1)", "when": "jobs == 1", "update": {"jobs": 0}},
        },
        costs={"waiting": "jobs"},
    )
    sections = {section.title: section for section in sections_for(queue, None)[1]}
    assert not any(section.failed for section in sections.values())
    (shares,) = sections["Stationary distribution and values"].charts[0].series
    assert list(shares.x) == [0, 1]
    assert abs(shares.y - [2 / 3, 1 / 3]).max() < 1e-9
    assert "track its durations" in sections["Linear program"].blocks[0]
