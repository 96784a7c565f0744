"""Drawing a world: a cell with its own material, process, cooling, camera, control and log.

Each is drawn apart from the others, but as an engineer would set it up: the power suits the material and the beam, and
the camera's view and exposure suit the pool.
"""

import math
from dataclasses import replace

import numpy as np

from blast_training.simulate.camera import Optics
from blast_training.simulate.cell import (
    ROOM_K,
    ZERO_C,
    Camera,
    Cell,
    Cooling,
    Log,
    Loop,
    Material,
    Process,
    Ring,
    Variation,
)
from blast_training.simulate.eagar_tsai import Ages
from blast_training.simulate.melt import liquid, stirred
from blast_training.simulate.scene import apparent_kelvin, radiance
from blast_training.simulate.viewport import Viewport

ALLOYS = (
    Material(),
    Material("Ti-6Al-4V", 0.40, 0.020, 6.5, 1920.0),
    Material("Inconel 718", 0.38, 0.024, 4.8, 1610.0),
    Material("H13", 0.37, 0.028, 5.5, 1730.0),
    Material("CoCr", 0.38, 0.030, 6.0, 1620.0),
)


class _Dice:
    """Draws for one side of a world. Values have three digits, so that the truth file is easy to read."""

    def __init__(self, world: int, side: int) -> None:
        self.rng = np.random.default_rng([world, side])

    def even(self, low: float, high: float) -> float:
        return _short(self.rng.uniform(low, high))

    def ratio(self, low: float, high: float) -> float:
        """Even on a logarithmic scale."""
        return _short(low * (high / low) ** self.rng.random())

    def odds(self, share: float) -> bool:
        return bool(self.rng.random() < share)


def _short(value: float) -> float:
    return float(f"{value:.3g}")


def draw_world(world: int) -> Cell:
    """The cell of a seed."""
    material, process = _process(_Dice(world, 0))
    camera = _exposed(_Dice(world, 1), _mounted(_Dice(world, 2), process), material, process)
    return Cell(
        material,
        process,
        _cooling(_Dice(world, 3), material, process),
        _variation(_Dice(world, 4)),
        replace(camera, sensor=world),
        _loop(_Dice(world, 5)),
        _log(_Dice(world, 6)),
        spot_px=max(2, round(0.19 * process.bead_mm / camera.pixel_mm)),
        spot_radii=_flank(camera, material, process),
        world=world,
    )


def _process(dice: _Dice) -> tuple[Material, Process]:
    alloy = ALLOYS[dice.rng.integers(len(ALLOYS))]
    alloy = replace(alloy, absorptivity=_short(alloy.absorptivity * dice.even(0.85, 1.2)))
    beam, speed = dice.ratio(0.3, 0.8), dice.ratio(7, 22)
    bead = _short(beam * dice.even(2.6, 3.8))

    def hottest(aside: float, at_speed: float) -> float:
        """The highest rise in K/W on a line along the track."""
        return float(Ages(alloy).steady(Viewport((1, 200), beam / 10), 1j * aside, 0j, at_speed, 1.0, beam).max())

    def setting(width: float, at_speed: float) -> tuple[float, float]:
        return round((alloy.melting_k - ROOM_K) / hottest(width / 2, at_speed)), _short(at_speed)

    infill, contour = setting(bead, speed), setting(bead * dice.even(0.82, 1), speed * dice.even(0.55, 0.95))
    overheat_k = ROOM_K + infill[0] * hottest(0, speed) - alloy.melting_k
    material = replace(
        alloy,
        stirring=_short(max(overheat_k / dice.ratio(200, 1200), 1)),
        liquid_emits=dice.even(0.45, 0.9) if dice.odds(0.75) else 1.0,
        oxide_emits=dice.even(1.1, 1.8),
        oxide=dice.ratio(0.02, 0.25) if dice.odds(0.6) else 0.0,
    )
    dwell_s = dice.ratio(3, 180) if dice.odds(0.35) else 0.0
    shortest_gap_s = dice.ratio(0.1, 0.4)
    process = Process(
        beam_mm=beam,
        contour=contour,
        infill=infill,
        bead_mm=bead,
        hatch_mm=_short(bead * dice.even(0.6, 0.9)),
        layer_mm=_short(bead * dice.even(0.12, 0.3)),
        # A contour takes at most about ten seconds, so that a short build shows the infill too.
        radius_mm=_short(max(min(bead * dice.even(4, 8), 1.6 * contour[1]), 3.5 * bead)),
        infill_turn_deg=float(dice.rng.choice([45, 67, 90])),
        acceleration=dice.ratio(60, 600),
        corner_speed=dice.even(0.3, 0.8),
        gap_s=(shortest_gap_s, _short(shortest_gap_s * dice.even(1.5, 3))),
        dwell_s=dwell_s,
        dwell_every=max(math.ceil(dwell_s / 20), 1),
    )
    return material, process


def _cooling(dice: _Dice, material: Material, process: Process) -> Cooling:
    """A part that would melt down is no good build, so it is cooled more: a disc gets at most half-way to melting."""
    stock_mm, (power, speed), radius = dice.ratio(2, 10) if dice.odds(0.4) else 0.0, process.infill, process.radius_mm
    plan_mm2 = math.pi * radius**2
    height_mm = stock_mm + 300 * speed * process.hatch_mm * process.layer_mm / plan_mm2  # After five minutes.
    steady_k = material.absorptivity * power * (1 / (4 * radius) + height_mm / plan_mm2) / material.conductivity
    return Cooling(
        steady_pool_s=None,
        heat_kept=min(dice.even(0.5, 1), _short((material.melting_k - ROOM_K) / 2 / steady_k)),
        plate_cooling_s=dice.ratio(5, 500),
        stock_mm=stock_mm,
        warm_up_k=dice.even(0, 60),
        warm_up_s=dice.ratio(30, 600),
    )


def _variation(dice: _Dice) -> Variation:
    return Variation(
        flicker=dice.ratio(0.01, 0.08),
        flicker_s=dice.ratio(0.03, 0.25),
        dips_per_s=dice.ratio(0.03, 0.4) if dice.odds(0.5) else 0.0,
        dip_depth=dice.even(0.05, 0.2),
        dip_s=(0.03, dice.even(0.06, 0.15)),
        jitter=dice.ratio(0.015, 0.15),
        weave=dice.even(0, 0.1),
        spatter_per_s=dice.ratio(0.2, 10),
        powder_grains=dice.ratio(5, 150) if dice.odds(0.8) else 0.0,
        plume=dice.ratio(0.003, 0.1) if dice.odds(0.5) else 0.0,
        fouling_per_hour=dice.ratio(0.003, 0.05),
        build_power=dice.ratio(0.002, 0.015),
        build_base_k=dice.even(3, 20),
        build_shift=dice.ratio(0.02, 0.2),
    )


def _mounted(dice: _Dice, process: Process) -> Camera:
    """A camera's size, rate and place."""
    fixed = dice.odds(0.3)
    longer = round(dice.ratio(80 if fixed else 32, 160))
    shorter = max(round(longer * dice.even(0.6, 0.9)), 32) if dice.odds(0.6) else longer
    shape = (shorter, longer) if dice.odds(0.8) else (longer, shorter)
    camera = Camera(shape, round(dice.ratio(10, 200)), turn_deg=dice.even(0, 360))
    if fixed:  # It sees the whole part, and more only as long as a track is still three pixels wide.
        part_mm = 2.2 * process.radius_mm + 2 * process.bead_mm
        across_mm = dice.ratio(part_mm, max(part_mm, shorter * process.bead_mm / 3))
        return replace(camera, fixed=True, view_mm=_short(across_mm * longer / shorter), tilt_deg=dice.even(0, 55))
    view_mm, ring = _short(process.bead_mm * dice.ratio(1.15, 4.5) * longer / shorter), None
    if dice.odds(0.5):  # The nozzle's opening is clear of the pool, even if the picture then shows only a part of it.
        radius = _short(max(dice.even(0.42 * shorter / longer, 0.52), 0.85 * process.bead_mm / view_mm))
        ring = Ring(radius, hot_k=dice.even(500, 1400), reflects=dice.ratio(0.2, 1.5), hides=dice.odds(0.7))
    aside = (round(shorter * dice.even(-0.08, 0.08), 1), round(shorter * dice.even(-0.08, 0.08), 1))
    return replace(camera, view_mm=view_mm, ring=ring, nozzle_px=aside)


def _trial_exposure(camera: Camera, material: Material, process: Process) -> tuple[np.ndarray, float]:
    """The infill on a cold plate: each pixel's radiance, brightest first, and the pool's area in pixels."""
    optics, (power, speed) = Optics(replace(camera, ring=None), process.beam_mm), process.infill
    kelvin = stirred(ROOM_K + Ages(material).steady(optics.view, 0j, 0j, speed, power, process.beam_mm), material)
    molten = liquid(kelvin, material)
    light = optics.focus(radiance(kelvin, camera.wavelength_um) * (1 + molten * (material.liquid_emits - 1)))
    return np.sort(light, axis=None)[::-1], float(molten.sum()) / optics.fine**2


def _flank(camera: Camera, material: Material, process: Process) -> tuple[float, float]:
    """The distances from the beam, in radii of the pool, between which the camera is neither saturated nor dark."""
    ranked, pool_px = _trial_exposure(camera, material, process)
    top = min(radiance(camera.range_c[1] + ZERO_C, camera.wavelength_um), ranked[0])
    clipped, bright = (math.sqrt(np.sum(ranked > share * top) / pool_px) for share in (0.9, 0.25))
    return _short(clipped + 0.1), _short(max(min(bright, 1), clipped + 0.2))


def _exposed(dice: _Dice, camera: Camera, material: Material, process: Process) -> Camera:
    """The camera with a lens and a sensor, and a range that is set by the look of the pool."""
    thermal = dice.odds(0.45)
    wavelength = dice.ratio(0.8, 12) if thermal else dice.ratio(0.6, 1.1) if dice.odds(0.7) else dice.ratio(1.3, 5)
    camera = replace(camera, wavelength_um=wavelength, blur_px=dice.ratio(0.4, 1.5), glare=dice.ratio(0.003, 0.15))
    ranked, pool_px = _trial_exposure(camera, material, process)
    brightest_k, edge_k = apparent_kelvin(ranked[[0, math.ceil(pool_px)]], wavelength).tolist()
    clipping_k = edge_k + (brightest_k - edge_k) * dice.even(0, 1) ** 2
    ceiling_k = clipping_k if dice.odds(0.6) else brightest_k * dice.even(1.04, 1.25 if thermal else 1.15)
    floor_k = dice.even(ROOM_K, 0.7 * edge_k) if thermal else ROOM_K
    return replace(
        camera,
        thermal=thermal,
        range_c=(float(round(floor_k - ZERO_C)), float(round(ceiling_k - ZERO_C))),
        black=0.0 if thermal else dice.even(-0.01, 0.06),
        bits=None if thermal and dice.odds(0.35) else int(dice.rng.choice([8, 8, 10, 12, 14, 16])),
        noise=dice.ratio(0.001, 0.012),
        shot_noise=0.0 if thermal else dice.ratio(0.005, 0.03),
        pattern_noise=dice.ratio(0.0003, 0.005),
        shutter_every_s=dice.ratio(30, 300) if thermal and dice.odds(0.5) else None,
        shutter_offset_k=dice.even(2, 10),
    )


def _loop(dice: _Dice) -> Loop | None:
    if dice.odds(0.65):
        return None
    response_s = dice.ratio(0.4, 3)
    return Loop(response_s, dead_time_s=dice.even(0.04, 0.25), blanking_s=dice.even(0.2, 0.5))


def _log(dice: _Dice) -> Log | None:
    if dice.odds(0.25):
        return None
    return Log(round(dice.ratio(1, 100)), dice.even(-0.5, 0.5), dice.ratio(0.1, 2) if dice.odds(0.5) else 0.0)


def describe(cell: Cell) -> str:
    """A cell in one line."""
    camera, log = cell.camera, cell.log
    mount = "fixed" if camera.fixed else "coaxial with a ring" if camera.ring else "coaxial"
    sensor = "temperature" if camera.thermal else f"radiance at {camera.wavelength_um:.2g} µm"
    words = [
        cell.material.name,
        mount,
        sensor,
        "{}×{}".format(*camera.shape),
        f"{camera.bits} bits" if camera.bits else "°C",
        f"{camera.fps:g} frames/s",
        f"flicker {cell.variation.flicker:.1%}",
        "closed loop" if cell.loop else "fixed power",
        f"log {log.rows_per_s:g}/s, {abs(log.late_s):.2f} s {'early' if log.late_s < 0 else 'late'}"
        if log
        else "no log",
    ]
    return ", ".join(words)
