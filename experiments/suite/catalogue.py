"""All tasks by name, in two halves.

Shape a design on the development half. Run the blind half only to report.
"""

from functools import partial

from experiments.suite import apebench, grids, machines, meshes, places, small_fields, tracking


def _each(build, *names, suffix=""):
    return {name + suffix: partial(build, name) for name in names}


DEVELOPMENT = {
    **_each(grids.grid, "spirals", "turbulence", "jet", "air", "radar", "boiling"),
    "lorenz96": grids.lorenz96,
    **_each(places.new_places, "basins"),
    **_each(meshes.on_meshes, *meshes.SIMULATORS),
    **_each(apebench.scenario, "diff_burgers_1d", "diff_ks_1d"),
    **_each(apebench.scenario, "diff_burgers_2d", "phy_gs_type_2d"),
    **_each(small_fields.clean, "pendulum_video", "kuramoto"),
    **_each(small_fields.noisy, "burgers", "pulses", suffix="_noisy"),
    **_each(small_fields.from_sensors, "pulses", "kuramoto", suffix="_sensors"),
    "wake": small_fields.wake,
    "etth1": small_fields.transformer,
    "viscous": small_fields.viscous,
    "ball": partial(small_fields.ball, 0.0),
    "holes_in_time": partial(small_fields.holes, 10, 1),
    "holes_in_blocks": partial(small_fields.holes, 5, 20),
    **_each(tracking.later_sensors, "pulses", "kuramoto", suffix="_later_sensors"),
    **_each(tracking.noisy_history, "pulses", "burgers", "kuramoto", suffix="_noisy_history"),
    "lorenz63_filtered": tracking.lorenz63,
    "lorenz96_filtered": tracking.lorenz96,
    "turbulence_filtered": tracking.turbulence,
    "rain_sampled": tracking.rain,
    "double_well": tracking.double_well,
    "drift": tracking.drift,
    "tanks": machines.tanks,
    "silverbox": partial(machines.silverbox, "multisine"),
    "silverbox_arrow": partial(machines.silverbox, "arrow"),
    "emps": partial(machines.from_a_file, "emps", steps=200, given=20, unit=1e3),
    "drives": partial(machines.from_a_file, "drives", steps=20, given=24),
}
BLIND = {
    **_each(grids.grid, "ripples", "rain", "flag", "pinball", "fire"),
    **_each(places.new_places, "plates"),
    **_each(apebench.scenario, "diff_disp_1d", "diff_kdv_1d", "diff_ks_2d", "phy_kolm_flow_2d"),
    **_each(small_fields.clean, "burgers", "pulses"),
    **_each(small_fields.noisy, "pendulum_video", "kuramoto", suffix="_noisy"),
    **_each(small_fields.from_sensors, "burgers", suffix="_sensors"),
    "apple": small_fields.apple,
    "sea": small_fields.sea,
    "lasdi": small_fields.lasdi,
    "ball_noisy": partial(small_fields.ball, 0.2),
    "holes_in_space": partial(small_fields.holes, 1, 25),
    "failed_sensor": small_fields.failed_sensor,
    "wiener_hammerstein": partial(machines.from_a_file, "wiener_hammerstein", unit=1e3),
    "f16": partial(machines.from_a_file, "f16", given=250),
    "mirror": partial(machines.from_a_file, "mirror", given=1000, unit=1e6),
    "walking": machines.walking,
    "drone": machines.drone,
}
TASKS = DEVELOPMENT | BLIND
QUICK = (
    *("spirals", "air", "lorenz96", "diff_burgers_1d"),
    *("pendulum_video", "kuramoto", "pulses_noisy", "viscous", "pulses_sensors"),
    *("tanks", "silverbox", "drives"),
)
GROUPS = {"development": DEVELOPMENT, "blind": BLIND, "quick": QUICK, "all": TASKS}
