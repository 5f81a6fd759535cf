"""One training run, in a folder: validation, the best policy, checkpoints and resuming."""

import dataclasses
import io
import math
import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import configure
from threadpoolctl import threadpool_limits

from swarm_gym.common.checks import Array
from swarm_gym.common.notes import log
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.policies.external.sb3_files import DAMAGED, check_zip
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.provenance import CurvePoint, Provenance, RecipeRecord
from swarm_gym.rl.recipe import Recipe
from swarm_gym.rl.training.learner import ALGORITHMS, make_env, make_model, make_policy
from swarm_gym.rl.training.validation import Validation
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.sim.threads import num_threads
from swarm_gym.storage.claims import Claim, claim
from swarm_gym.storage.files import blaming, check_format, naming, refusing_damage, write_bytes

FORMAT = 1
BEST = "best.npz"
CHECKPOINT = "checkpoint.zip"
LOGS = "tensorboard"
_CHECKPOINT_SECONDS = 30
_LOGGED = "validation/cost"
Progress = Callable[[str, int, int, float], None]


class _RunRecord(TypedDict):
    """Everything that a resumed run needs. It travels inside the SB3 zip."""

    format: int
    recipe: RecipeRecord
    scenario: dict[str, Any]
    seed: int
    guide: Array | None
    normalisation: Array | None
    starts: int
    gradient_steps: int
    core_seconds: float
    curve: list[CurvePoint]
    normaliser: bytes
    """The pickled VecNormalize."""
    gradient_optimizer: NotRequired[dict[str, Any]]
    """Its state, while the gradient phase lasts."""


class _EachStep(BaseCallback):
    def __init__(self, function: Callable[[], None]) -> None:
        super().__init__()
        self._function = function

    def _on_step(self) -> bool:
        self._function()
        return True


def train_seed(
    recipe: Recipe,
    scenario: Scenario,
    interface: Interface,
    seed: int,
    claimed: Claim,
    progress: Progress | None = None,
) -> NetworkPolicy:
    """Train in the claim's folder, and return what did best on the validation θ.

    It goes on from a checkpoint there, unless the claim has files that must give way.
    """
    torch_threads = torch.get_num_threads()
    torch_dtype = torch.get_default_dtype()
    torch.set_num_threads(1)  # The networks are small, and results then ignore the core count.
    torch.set_default_dtype(torch.float32)  # SB3 works in no other.
    folder = claimed.folder
    try:
        # After each product, BLAS's threads would spin on the cores that the simulator needs.
        # A worker does not share its parent's claim.
        with threadpool_limits(1, "blas"), naming(folder), claim(folder / BEST) as held:
            held.keep()
            return _Run(recipe, scenario, interface, seed, claimed, progress).finish()
    finally:
        torch.set_num_threads(torch_threads)
        torch.set_default_dtype(torch_dtype)


class _Run:
    model: Any
    pending: tuple[Any, ...] | None = None
    """A validation under way: the future cost, and the rest of what `_note` takes."""

    def __init__(
        self,
        recipe: Recipe,
        scenario: Scenario,
        interface: Interface,
        seed: int,
        claimed: Claim,
        progress: Progress | None,
    ) -> None:
        self.recipe = recipe
        self.scenario = scenario
        self.folder = folder = claimed.folder
        resumes = not claimed.earlier
        self.progress = progress
        self.validation = Validation(recipe, scenario)
        self.record: _RunRecord = {
            "format": FORMAT,
            "recipe": cast(RecipeRecord, dataclasses.asdict(recipe)),
            "scenario": to_table(scenario),
            "seed": seed,
            "guide": interface.guide,
            "normalisation": interface.normalisation,
            "starts": 0,
            "gradient_steps": 0,
            "core_seconds": 0.0,
            "curve": [],
            "normaliser": b"",
        }
        if resumes and (folder / CHECKPOINT).exists():
            self._restore(folder / CHECKPOINT, seed)
        # The file's own cost, not the curve's: a kill can leave the checkpoint a validation behind.
        self.best_cost = math.inf
        if resumes and (folder / BEST).exists():
            self.best_cost = NetworkPolicy.load(folder / BEST).training["chosen"]["cost"]
        guidance = self.record["guide"], self.record["normalisation"]
        self.interface = Interface(recipe.observation, recipe.action, *guidance)
        # Each start has its own stream, so a resumed run meets new episodes.
        self.random = generator(Stream.TRAINING, seed, self.record["starts"])
        stream_seed = int(self.random.integers(2**31))
        self.env: Any = make_env(recipe, scenario, self.interface, self.random)
        if self.record["starts"]:
            inner = self.env.venv
            self.env = pickle.loads(self.record["normaliser"])
            self.env.set_venv(inner)
            self.model.set_env(self.env)
        else:
            self.model = make_model(recipe, scenario, self.env, stream_seed)
        self.model.set_random_seed(stream_seed)
        claimed.make_room()  # The log is the first thing that it writes.
        self.model.set_logger(configure(str(folder / LOGS), ["tensorboard"]))
        self.record["starts"] += 1
        self.clock = time.process_time()
        self.saved = time.monotonic()

    def _restore(self, path: Path, seed: int) -> None:
        with blaming(path):
            check_zip(path)
            with refusing_damage(DAMAGED):
                self.model = ALGORITHMS[self.recipe.algorithm].load(path, device="cpu")
            self.record = record = vars(self.model)["swarm_gym_run"]
            check_format(record["format"], FORMAT)
            earlier = dataclasses.replace(Recipe(**record["recipe"]), steps=self.recipe.steps)
            ours = self.recipe, self.scenario, seed
            if (earlier, from_table(record["scenario"]), record["seed"]) != ours:
                raise ValueError("it is from another recipe, scenario or seed.")
        record["recipe"]["steps"] = self.recipe.steps

    def finish(self) -> NetworkPolicy:
        try:
            if not self.record["curve"]:
                self._validate("untrained")
            elif self.best_cost == math.inf:
                log.warning("%s is missing; the checkpoint takes its place.", self.folder / BEST)
                self._validate(self.record["curve"][-1]["phase"])
            self._checkpoint()
            self._follow_gradients()
            remaining = self.recipe.steps - self.model.num_timesteps
            if remaining > 0:
                self.model.learn(remaining, _EachStep(self._on_step), reset_num_timesteps=False)
                self.model.logger.dump(self.model.num_timesteps)
                self._validate(self.recipe.algorithm)
            self._collect()
            best = self._rescored_best()
        finally:
            self._checkpoint()
            self.validation.close()
            self.model.logger.close()
        best.training |= self._training()
        best.save(self.folder / BEST)
        return best

    def _gradient_trainer(self) -> Any:
        """Each is slow to import, so only the one in use is."""
        if self.recipe.guide:
            from swarm_gym.rl.training.guided_gradient import SimulatorGradient

            return SimulatorGradient(self.model.policy, self.scenario, self.interface, self.random)
        from swarm_gym.rl.training.backpropagation import Backpropagation

        actor = self.model.policy.mlp_extractor.actor
        return Backpropagation(actor, self.scenario, self.random, self.recipe)

    def _follow_gradients(self) -> None:
        recipe = self.recipe
        record = self.record
        total = self.recipe.gradient_steps
        if record["gradient_steps"] >= total:
            return
        trainer = self._gradient_trainer()
        if "gradient_optimizer" in record:
            trainer.optimizer.load_state_dict(record["gradient_optimizer"])
        for step in range(record["gradient_steps"], total):
            pace = min(1, (step + 1) / 50, 1.5 * (1 - step / total))
            trainer.step(recipe.gradient_batch, recipe.gradient_rate * pace)
            record["gradient_steps"] = step + 1
            record["gradient_optimizer"] = trainer.optimizer.state_dict()
            self._tick("gradient", step, step + 1, total)
        del record["gradient_optimizer"]

    def _on_step(self) -> None:
        done = self.model.num_timesteps
        total = self.recipe.steps
        if done < total:
            self._tick(self.recipe.algorithm, done - self.recipe.envs, done, total)

    def _tick(self, phase: str, before: int, done: int, total: int) -> None:
        count = self.recipe.validations
        if self.pending and self.pending[0].done():
            self._collect()
            self._checkpoint()
        if done * count // total > before * count // total:
            # A second core is idle through most of each update.
            self._validate(phase, beside=num_threads() > 1 and done < total)
            self._checkpoint()
        elif time.monotonic() > self.saved + _CHECKPOINT_SECONDS:
            self._checkpoint()
        if self.progress:
            self.progress(phase, done, total, self.best_cost)

    def _training(self) -> Provenance:
        run = self.record
        return Provenance(
            recipe=run["recipe"],
            seed=run["seed"],
            core_seconds=run["core_seconds"],
            curve=run["curve"],
        )

    def _steps(self) -> int:
        episodes = self.record["gradient_steps"] * self.recipe.gradient_batch
        return self.model.num_timesteps + episodes * self.scenario.horizon

    def _validate(self, phase: str, beside: bool = False) -> None:
        interface = self.interface
        if self.env.norm_obs:
            statistics = self.env.obs_rms
            deviation = np.sqrt(statistics.var + self.env.epsilon)
            learned = np.stack([statistics.mean, deviation])
            interface = dataclasses.replace(interface, normalisation=learned)
        policy = make_policy(self.recipe, self.scenario, interface, self.model)
        self._collect()
        if beside:
            self.pending = self.validation.begin(policy), policy, phase, self._steps()
        else:
            self._note(self.validation.cost(policy), policy, phase, self._steps())

    def _collect(self) -> None:
        if self.pending:
            (cost, *rest) = self.pending
            self.pending = None
            self._note(cost.result(), *rest)

    def _note(self, cost: float, policy: NetworkPolicy, phase: str, steps: int) -> None:
        point = CurvePoint(phase=phase, steps=steps, cost=cost)
        self.record["curve"].append(point)
        for output in self.model.logger.output_formats:  # `dump` would give newer entries this step
            output.write({_LOGGED: cost}, {_LOGGED: ()}, steps)
        if cost <= self.best_cost:
            self.best_cost = cost
            policy.training = self._training() | {"chosen": point}
            policy.save(self.folder / BEST)

    def _rescored_best(self) -> NetworkPolicy:
        """Its recorded J is in float64, as every other score is."""
        best = NetworkPolicy.load(self.folder / BEST)
        if self.recipe.precision != "float64":
            rough, curve = best.training["chosen"], self.record["curve"]
            best.training["chosen"] = exact = rough.copy()
            exact["cost"] = self.validation.cost(best, "float64")
            curve[:] = [exact if point == rough else point for point in curve]
        return best

    def _checkpoint(self) -> None:
        self.record["core_seconds"] += time.process_time() - self.clock
        self.clock = time.process_time()
        self.saved = time.monotonic()
        self.model.swarm_gym_run = self.record | {"normaliser": pickle.dumps(self.env)}
        self.model.save(content := io.BytesIO())
        write_bytes(self.folder / CHECKPOINT, content.getvalue())
