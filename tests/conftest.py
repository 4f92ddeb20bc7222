import os
import re

# Before NumPy loads: on small matrices BLAS threads only crowd out the brokers and workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from support.broker import broker  # noqa: F401
from support.pipeline import pipeline  # noqa: F401

# Folders and files that `make quick` leaves out.
SLOW = (
    "cli/",
    "docs/test_tutorials",
    "monitor/test_excess",
    "infra/",
    "inference/methods/nig/test_commands",
    "inference/methods/nig/test_memory",
    "inference/methods/smc/test_references",
    "inference/methods/smc/test_streams",
    "inference/methods/test_any_order",
    "inference/methods/test_papers",
    "inference/test_clusters",
    "inference/test_prediction",
    "kafka/test_records",
    "report/test_pages",
)
# Long simulations, which only `make studies` runs. `make test` keeps a smaller case of each kind.
STUDIES = re.compile(
    "|".join(
        [
            r"intervals_cover_between_92_and_98_percent\[(negative-binomial|poisson|gamma|gaussian)",
            r"joint_families_cover_likewise\[(survival|multinomial)",
            r"equals_a_fresh_fit_after_10_000_steps",
            r"no_noise_column_joins_the_crash_model",
            r"does_not_undervalue_many_weak_effects",
            r"one_bad_site_among_199_is_found\[s000",
            r"four_effects_a_group_agree_with_statsmodels",
            r"separated_just_when_a_linear_program_says_so\[(1000|1300)",
            r"one_pass_is_near_the_exact_answer\[(flights|CPSSW8-shuffled|Fertility|DoctorContacts)",
            r"reported_error_is_of_the_right_size\[(poisson|gamma)",
            r"say_when_the_estimate_has_moved\[settings2",
            r"restarts_with_its_data\[stop|script_stops_cleanly\[SIGINT|never_stops_it\[SIGTERM",
            r"over_tls_works_and_logs_no_secret\[SCRAM-SHA-256",
            r"test_crossed_and_nested_groups",
            r"real_effects_are_found_and_covered\[poisson",
            r"doctor_visits_agree_with_glmer_in_any_order\[(year|docvis)",
            r"caught_and_stays_open\[(a ramp|doubling)",
            r"salmonella_outbreak_is_caught",
            r"running_totals_alert_as_final_counts_do\[by rows",
        ]
    )
)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker("slow")
        if STUDIES.search(item.name):
            item.add_marker("study")
