"""The three groups of values in a `Recipe`."""

from dataclasses import dataclass

from torchdmd.networks.unet import UNet
from torchdmd.places.grid import Grid

MOST_EPOCHS = 10  # Each ends in a validation, which repeats the closed-form fits.


@dataclass(frozen=True, kw_only=True)
class GlobalSizes:
    """Of the global kind, where an encoder gives a few numbers for the whole state.

    Attributes:
        modes: How many POD modes the networks work on, or None for the scaled features themselves.
        shift_axes: The axes of the grid along which shifted copies join the data.
        increments: The features, or the modes, on whose level the dynamics do not depend. The
            networks see and forecast their changes, so `delays` must be 2 at least.
        components: The encoder takes at most so many principal components of its window.
        latent: The size of the latent state z.
        encoder_width: The size of both hidden layers of the default encoder.
        dictionary_width: How many features the dictionary adds to z.
        additive_controls: Whether the dictionary ignores inputs and parameters, so that a step
            of z is linear in them.
        decoder_sines: The size of the decoder's first layer, which is of sines.
        decoder_width: The size of its second, which its least-squares layer combines.
        pairs: Each step fits the dynamics to so many pairs, shared among all processes.
        stride: How many snapshots one step of a training rollout spans.
        residual_floor: The fit's residual counts only down to this share of the reconstruction's
            error. A lower one is not worth what it costs the other errors.
        free_run_steps: Outside the training steps, the fit is corrected on free runs of up to
            this length. With 0, it is not.
    """

    modes: int | None = None
    shift_axes: tuple[int, ...] = ()
    increments: tuple[int, ...] = ()
    components: int = 48
    latent: int = 8
    encoder_width: int = 64
    dictionary_width: int = 96
    additive_controls: bool = False
    decoder_sines: int = 64
    decoder_width: int = 96
    pairs: int = 768
    stride: int = 1
    residual_floor: float = 0.01
    free_run_steps: int = 0


@dataclass(frozen=True, kw_only=True)
class LocalSizes:
    """Of the local kind, where every patch of a grid, or node of a mesh, follows one law.

    Attributes:
        grid: The sizes of those axes of a state that are space. A mesh has one: its nodes.
        mesh_dimensions: Those of the mesh, or 0 for a grid.
        mesh_kinds: How many kinds of node the meshes have.
        variables: How many values each cell has.
        static_fields: How many the place has.
        input_fields: How many of the inputs are fields. It is all of them or none.
        periodic_axes: The axes of that grid that wrap around. The others end in walls.
        mirror_axes: Mirror images of the data along these axes join the training.
        turn_axes: So do quarter turns in the planes of these.
        vector: The variables that are a vector's components along each axis, and turn with it.
        odd_variables: Those that change their sign in any mirror, as a vorticity does.
        patch: So many cells along each axis become the channels of one patch.
        place: The registered name of the place, which says what sites are neighbours.
        network: That of the network.
        fine_width: Its channels on the grid of patches.
        coarse_width: Those on its coarser grids.
        levels: How many times it halves the grid.
        place_channels: How many trained values each place has, for terrain or a fixed force.
            They tie the law to its grid.
        shows_edges: Whether the network is told where the walls are, and the mask of each cell.
        crop: A training example has at most so many patches along each axis.
        crops: Each step fits the dynamics to so many, shared among all processes.
        memory: A step's fit keeps up to this share of the moments of the step before.
    """

    grid: tuple[int, ...] = ()
    mesh_dimensions: int = 0
    mesh_kinds: int = 0
    variables: int = 1
    static_fields: int = 0
    input_fields: int = 0
    periodic_axes: tuple[int, ...] = ()
    mirror_axes: tuple[int, ...] = ()
    turn_axes: tuple[int, ...] = ()
    vector: tuple[int, ...] = ()
    odd_variables: tuple[int, ...] = ()
    patch: tuple[int, ...] = ()
    place: str = Grid.__name__
    network: str = UNet.__name__
    fine_width: int = 16
    coarse_width: int = 32
    levels: int = 3
    place_channels: int = 4
    shows_edges: bool = False
    crop: tuple[int, ...] = ()
    crops: int = 2
    memory: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """Of the training of either kind.

    Attributes:
        training_steps: How many steps of the optimizer to take.
        learning_rate: The peak of the cosine schedule. The optimizer is SOAP.
        ridge: The relative penalty of the closed-form fits.
        rollout_steps: The length to which the training rollouts grow.
        shortest_epoch: An epoch has about so many steps at least, and ends in a validation.
        refitted_pairs: Before a validation, the closed-form fits are repeated on so many pairs,
            of snapshots or of patches.
    """

    training_steps: int = 600
    learning_rate: float = 1.5e-2
    ridge: float = 1e-8
    rollout_steps: int = 16
    shortest_epoch: int = 40
    refitted_pairs: int = 8192
