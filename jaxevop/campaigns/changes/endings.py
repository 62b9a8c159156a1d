"""Runs that end without a whole set of readings: failed, given up, or tripped."""

from collections.abc import Mapping

from jaxevop.campaigns.decisions.known import KnownLimits
from jaxevop.campaigns.files.results import Ending, Result
from jaxevop.campaigns.history.record import Experiment, Record

CORRECT = "tell it with --correct (correct=True in Python)"


class Endings:
    """Ends experiments of a record, and adds its remarks to ``notes``.

    Attributes:
        touched: The repeats that it has called off.
    """

    def __init__(self, record: Record, correct: bool, notes: list[str]) -> None:
        self.touched: list[Experiment] = []
        self._record, self._correct, self._note = record, correct, notes.append

    def meant(
        self, experiment: Experiment, told: Result, readings: Mapping[str, list[float]]
    ) -> Ending:
        """How a run ended. One that was stopped with a reading past a limit has tripped."""
        settings = self._record.settings
        if told.ending == "tripped" or settings.is_off_scale(told.beyond):
            return "tripped"
        if told.ending is None and experiment.is_valid:
            return None
        evidence = dict(readings)
        if not experiment.is_valid:  # it has ended, and only a new reading can change how
            evidence = {k: x for k, x in readings.items() if k not in experiment.measured}
        elif not self._correct:
            evidence = {k: experiment.readings(k) for k in experiment.measured} | evidence
        past = any(settings.is_past_a_limit(k, x) for k, values in evidence.items() for x in values)
        return "tripped" if past else told.ending

    def check_open(self, experiment: Experiment, where: str) -> None:
        """Refuse new results for an experiment that has ended without them."""
        if experiment.dropped == "failed":
            if (repeat := self._repeat(experiment)) is experiment:
                raise ValueError(f"{where} was marked failed, so it takes no results")
            raise ValueError(
                f"{where} was marked failed; give the results of its repeat as experiment "
                f"{repeat.number}"
            )
        if experiment.dropped == "given up" and not self._correct:
            raise ValueError(f"{where} was given up; to record its results after all, {CORRECT}")

    def apply(
        self, experiment: Experiment, told: Result, ending: Ending, was_complete: bool
    ) -> None:
        """End an experiment whose readings have been entered, or take its ending back."""
        if ending == "tripped":
            self._trip(experiment)
        elif ending is None:
            self._reopen(experiment, told)
        elif experiment.dropped == "failed" and ending == "given up":
            repeat = self._repeat(experiment)
            if self._is_open(repeat):
                self._drop(repeat, told, ending)
                self.touched.append(repeat)
        elif not experiment.dropped:
            if experiment.tripped and not self._correct:
                self._note(f"experiment {told.number} stays tripped; to undo that, {CORRECT}")
            elif was_complete and not self._correct:
                raise ValueError(
                    f"{told.place}: experiment {told.number} already has its results; "
                    f"to mark it {ending} all the same, {CORRECT}"
                )
            else:
                self._drop(experiment, told, ending)

    def _trip(self, experiment: Experiment) -> None:
        if experiment.tripped:
            return
        if experiment.dropped == "failed" and self._is_open(repeat := self._repeat(experiment)):
            repeat.dropped = "withdrawn"
            self._note(f"withdrew its repeat, experiment {repeat.number}: don't run it")
        experiment.tripped = True
        experiment.dropped = experiment.dropped if experiment.is_valid else None
        self._note(
            f"experiment {experiment.number} tripped a limit: it counts as a violation, and the "
            "campaign will keep away from its settings"
        )

    def _reopen(self, experiment: Experiment, told: Result) -> None:
        """A correction that gives every reading, with none past a limit, undoes an ending."""
        settings = self._record.settings
        if not self._correct or not told.measured.keys() >= set(settings.needed):
            return
        if experiment.dropped == "given up":
            experiment.dropped = None
        past = settings.is_any_past_a_limit(experiment.measured)
        if experiment.tripped and experiment.corrections and not past and not experiment.beyond:
            experiment.tripped = False
            self._note(f"experiment {experiment.number} no longer counts as tripped")

    def _drop(self, experiment: Experiment, told: Result, ending: Ending) -> None:
        experiment.tripped = False
        is_barred = ending == "failed" and not self._may_repeat(experiment)
        if experiment.cycle == 0 and (is_barred or ending == "given up"):
            remedy = "correct its values" if is_barred else "mark it failed to repeat it"
            raise ValueError(f"{told.place}: the campaign can't do without its start; {remedy}")
        # Repeats may use up the runs that confirm, but for one.
        is_spent = self._record.runs_left() < (1 if experiment.confirms else 2)
        if ending == "failed" and not is_barred and is_spent and experiment.cycle:
            experiment.dropped = "failed"
            self._note(f"experiment {experiment.number} failed, and the budget allows no repeat")
            return
        if is_barred or ending == "given up":
            experiment.dropped = "given up"
            why = "it may no longer be safe to repeat" if is_barred else "its cycle does without it"
            self._note(f"gave up experiment {experiment.number}: {why}")
            return
        experiment.dropped = "failed"
        repeat = self._record.add(experiment.cycle, experiment.probe, experiment.asked)
        repeat.confirms = experiment.confirms
        self._note(f"experiment {experiment.number} failed, and is asked again as {repeat.number}")

    def _may_repeat(self, experiment: Experiment) -> bool:
        """False if the settings have been amended since it was asked, or a trip rules it out."""
        record = self._record
        if any(a.decides and a.cycle > experiment.cycle for a in record.amendments):
            return False
        return KnownLimits.of(record).permits(record.settings.scale(experiment.asked))

    def _repeat(self, experiment: Experiment) -> Experiment:
        slot = (experiment.cycle, experiment.probe)
        return [e for e in self._record.experiments if (e.cycle, e.probe) == slot][-1]

    def _is_open(self, e: Experiment) -> bool:
        return self._record.outcome(e) == "pending"
