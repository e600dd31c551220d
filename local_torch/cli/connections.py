"""The command `check`, and who may connect to a plant."""

from contextlib import closing

from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment
from local_torch.systems.connections.plant import ConnectedPlant
from local_torch.systems.connections.survey import survey
from local_torch.wording import as_text


def check_connection(experiment: Experiment) -> int:
    """Returns 1 if a signal gave no value, or the device does not fit the run."""
    plant = None if experiment.address is None else experiment.plant()
    if not isinstance(plant, ConnectedPlant):
        raise LocalTorchError("`check` is for system=opcua, system=modbus and system=serial")
    with closing(plant):
        heading, rows, notes = survey(plant, experiment.period)
        print(heading, as_text(rows, list(rows[0])), *notes, sep="\n")
        has_failed, is_complete = any(row["value"] is None for row in rows), False
        try:
            experiment.check(plant)
            is_complete = True
            plant.connect()
        except LocalTorchError as error:
            print(f"A run would be refused: {error}")
            has_failed |= is_complete
    return int(has_failed)


def confirmed(experiment: Experiment, address: str | None) -> Experiment:
    """Only the user says where to connect, or a stored run could drive any plant."""
    if address != experiment.address:
        if experiment.address is None:
            raise LocalTorchError("--connect is for a run on system=opcua, modbus or serial")
        raise LocalTorchError(
            f"this run drives the plant at {experiment.address!r}; if that is right, and its "
            "config.yaml is yours, pass that address as --connect"
        )
    return experiment


def for_sweep(experiment: Experiment) -> Experiment:
    if experiment.address is not None:
        raise LocalTorchError(
            "a sweep does not work with a connected plant, since its jobs would all drive that "
            "one plant; make the runs one by one"
        )
    return experiment
