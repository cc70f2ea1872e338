import re
from pathlib import Path

import pytest
import yaml

from tests.support.prometheus import promtool

ROOT = Path(__file__).parents[2]
RULES = ROOT / "dashboards/alerts.yml"
CASES = Path(__file__).with_name("alert_cases.yml")
ALERTS = set(re.findall(r"alert: (\w+)", RULES.read_text()))


@pytest.mark.slow
def test_the_rules_fire_when_they_should_and_only_then():
    assert "SUCCESS" in promtool("test", "rules", CASES)


def test_every_alert_has_a_case_that_fires_and_a_line_in_the_manual():
    checks = [
        check
        for case in yaml.safe_load(CASES.read_text())["tests"]
        for check in case.get("alert_rule_test", ())
    ]
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == ALERTS
    page = (ROOT / "docs/monitoring.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(Gfs\w+)`", page, re.MULTILINE)) == ALERTS
