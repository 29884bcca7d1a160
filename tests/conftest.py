import gc
import os
import re
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Tests run in parallel, so neither they nor the processes they start should take every core.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
torch.set_num_threads(1)
gc.set_threshold(50_000)  # With so many modules loaded, the default spends a tenth of the time.

# Further cases of tests whose other cases stay in `make test`. `make slow` runs these.
SLOW = (
    r"test_fit_under_torchrun\[shape0",
    r"test_commands\[pretend-fit --",
    r"test_help_prints_in_any_locale\[cp1252",
    r"test_the_report_of_a_field_moves\[video",
    r"test_real_series_beat_the_naive_forecasts\[US",
    r"test_compile_vmap_and_autocast\[(?!all-)",
    r"test_models\[pretend-refined",
    r"test_compiles_to_one_graph\[True",
    r"test_gradients_reach_snapshots_state_and_ridge\[3-6-.*dtype1",
    r"test_real_series_beat_the_naive_forecasts\[sea",
    r"test_commands\[pretend-compare",
    r"test_variables_in_any_units_masks_patches_and_crops_together",
    r"test_the_delays_are_those_that_the_law_needs",
    r"test_it_runs_and_is_right\[jet",
    r"test_the_main_rates_are_confirmed_and_nothing_false\[(cycle|manifold)",
    r"test_lines_that_a_short_window_merges_are_not_confirmed",
    r"test_select_confirms_no_merged_lines_and_no_bent_poles",
    r"test_train_runs_the_same_recipe_with_inputs",
    r"test_chaos_confirms_nothing_and_the_summary_says_so",
    r"test_with_inputs_it_has_the_poles_of_the_system",
    r"test_two_processes_train_as_one_with_the_same_total_batch",
    r"test_it_runs_and_is_right\[parameters_and_sensors",
    r"test_other_data_under_the_same_path_is_refused\[order",
    r"test_compiles_to_one_graph\[False",
    r"test_two_cpu_processes",
    r"test_a_law_from_a_closed_loop_holds_under_other_inputs",
    r"test_a_local_model_is_probed_trained_and_calibrated_on_the_device",
    r"test_learn_through_the_trainer_and_under_tf32",
    r"test_parameters_by_file_name_and_a_sensor",
    r"test_a_field_with_members_increments_or_sensors\[(members|sensors and)",
    r"test_a_kept_fit_serves_only_its_own_sensors_and_networks",
    r"test_it_runs_and_is_right\[(spectrum|real_video)",
    r"test_the_kinds_since_format_4_open_whole\[unreleased",
    r"test_grib_by_analyses_by_steps_by_both_and_by_files",
    r"test_a_masked_flow_gets_a_local_model_a_report_and_a_forecast_in_a_new_process",
    r"test_a_killed_run_resumes",
    r"test_it_runs_and_is_right\[(flow|control)",
    r"test_fit_under_torchrun\[shape1-3",
    r"test_a_forecast_needs_only_the_sensors_and_the_inputs",
    r"test_calendars_and_fill_values\[missing_value-(noleap|360)",
    r"test_a_machine_with_increments_members_holes_and_a_blend_on_the_device",
    r"test_an_interrupted_first_model_is_returned_and_resumed",
    r"test_fit_keeps_earlier_results_when_stopped_and_then_resumes",
    r"test_the_command_learns_from_the_second_fill_too",
    r"test_runs_of_images_with_a_report",
    r"test_rates_of_false_and_of_missed_periods",
    r"test_a_learned_models_training_step_never_waits\[local",
    r"test_it_runs_and_is_right\[own_",
    r"test_the_sea_has_a_yearly_and_a_half_yearly_cycle",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(re.match(pattern, item.name) for pattern in SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("TORCHDMD_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set TORCHDMD_DATA to their folder")
    return folder


@pytest.fixture
def cli(capsys):
    """Run a command in this process, check its exit status, and return what it printed."""
    from torchdmd.cli.main import main

    def run(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.out if status == 0 else printed.err

    return run
