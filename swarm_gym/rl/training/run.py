"""The training of one seed: validation, the best policy, checkpoints and resuming."""

import dataclasses
import io
import math
import pickle
import threading
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.callbacks import ConvertCallback
from stable_baselines3.common.logger import configure
from threadpoolctl import threadpool_limits

from swarm_gym.common.randomness import Stream, generator
from swarm_gym.envs.telling import told_ranges
from swarm_gym.policies.interface import Interface
from swarm_gym.policies.learned.network_policy import NetworkPolicy
from swarm_gym.policies.rollout import episode_costs
from swarm_gym.rl.recipe import (
    AnyRecipe,
    BackpropagationRecipe,
    GuidedRecipe,
    Recipe,
    recipe_from,
    recipe_table,
    with_steps,
)
from swarm_gym.rl.training.learner import ALGORITHMS, cues_of, make_env, make_model, make_policy
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.reader import from_table, to_table
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.sim.threads import num_threads
from swarm_gym.storage.files import blaming, naming, refusing_damage, write_bytes
from swarm_gym.storage.migrations import FORMATS, upgraded
from swarm_gym.storage.runs import claim_file, set_aside
from swarm_gym.storage.seeds import BEST, CHECKPOINT, is_finished

_CHECKPOINT_SECONDS = 30
_LOGGED = "validation/cost"
Progress = Callable[..., None]


@dataclasses.dataclass(frozen=True)
class Task:
    """What all the seeds of a run share."""

    recipe: AnyRecipe
    scenario: Scenario
    interface: Interface

    def record(self) -> dict[str, Any]:
        return {"scenario": to_table(self.scenario), "recipe": recipe_table(self.recipe)}

    def check_goes_on_from(self, recipe: Any, scenario: Any, may_extend: bool = True) -> None:
        """Refuse the saved tables of another run."""
        earlier, steps = recipe_from(recipe), self.recipe.learner.steps
        compared = with_steps(earlier, steps) if may_extend else earlier
        if (compared, from_table(scenario)) != (self.recipe, self.scenario):
            raise ValueError(
                "it is from another recipe or scenario. Replace that run with --force "
                "(in Python, force=True), or write elsewhere."
            )
        if steps < earlier.learner.steps:
            raise ValueError(
                f"its run is for {earlier.learner.steps:,} steps, which resuming can raise, "
                f"but not lower to {steps:,}."
            )


def train_seed(task: Task, seed: int, folder: Path, progress: Progress | None = None) -> None:
    """Go on from what is in `folder`, and keep there what does best on the validation θ."""
    best = folder / BEST
    if best.exists() and not (folder / CHECKPOINT).exists():
        if is_finished(best, task.record()):
            return
        set_aside(folder, [best])
    torch_threads = torch.get_num_threads()
    torch_dtype = torch.get_default_dtype()
    torch.set_num_threads(1)  # The networks are small, and results then ignore the core count.
    torch.set_default_dtype(torch.float32)  # SB3 works in no other.
    try:
        # After each product, BLAS's threads would spin on the cores that the simulator needs.
        with threadpool_limits(1, "blas"), naming(folder), claim_file(best, resume=True):
            _Training(task, seed, folder, progress).finish()
    finally:
        torch.set_num_threads(torch_threads)
        torch.set_default_dtype(torch_dtype)


class _Training:
    model: Any
    pending: tuple[Future[float], NetworkPolicy, dict[str, Any]] | None = None
    """A validation under way: its cost, its policy, and its point on the curve."""

    def __init__(self, task: Task, seed: int, folder: Path, progress: Progress | None) -> None:
        self.recipe = recipe = task.recipe
        self.learner = learner = recipe.learner
        self.scenario = scenario = task.scenario
        self.folder = folder
        self.progress = progress
        self.validation_thetas = theta_set(scenario, "validation", recipe.validation_episodes)
        self.validator = ThreadPoolExecutor(1, "validation")
        self.stopped = threading.Event()
        # All that resuming needs beside the model. It travels inside the SB3 zip.
        self.record: dict[str, Any] = {
            "format": FORMATS["checkpoint"],
            "scenario": to_table(scenario),
            "seed": seed,
            "guide": task.interface.guide,
            "normalisation": task.interface.normalisation,
            "told_start": True,
            "starts": 0,
            "gradient_steps": 0,
            "core_seconds": 0.0,
            "curve": [],
        }
        if (folder / CHECKPOINT).exists():
            self._restore(folder / CHECKPOINT, task, seed)
        # Scoring reads the first, which says how the model was built, and knows no methods.
        self.record |= {"recipe": dataclasses.asdict(learner), "whole_recipe": recipe_table(recipe)}
        # The file's own cost, not the curve's: a kill can leave the checkpoint a validation behind.
        self.best_cost = math.inf
        if (folder / BEST).exists():
            self.best_cost = NetworkPolicy.load(folder / BEST).training["chosen"]["cost"]
        guidance = self.record["guide"], self.record["normalisation"]
        self.interface = Interface(learner.observation, learner.action, *guidance)
        self.told = told_ranges(scenario, self.record["told_start"])
        # Each start has its own stream, so a resumed run meets new episodes.
        self.random = generator(Stream.TRAINING, seed, self.record["starts"])
        stream_seed = int(self.random.integers(2**31))
        env = make_env(learner, scenario, self.interface, self.random, self.told)
        if self.record["starts"]:
            normaliser = pickle.loads(self.record["normaliser"])
            normaliser.set_venv(env.venv)
            self.model.set_env(normaliser)
        else:
            cues = cues_of(recipe, scenario, self.told)
            self.model = make_model(learner, scenario, env, stream_seed, cues)
            if isinstance(recipe, BackpropagationRecipe):
                self.model.policy.mlp_extractor.stand_at(recipe.first_radius)
        if learner.steps and getattr(self.model.policy, "cues", None):
            raise ValueError("PPO cannot go on from a network that is told the start as points.")
        self.model.set_random_seed(stream_seed)
        self.model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
        self.record["starts"] += 1
        self.clock = time.process_time()
        self.saved = time.monotonic()

    def _restore(self, path: Path, task: Task, seed: int) -> None:
        with blaming(path):
            with refusing_damage("cut off, damaged, or not saved by SB3."):
                with zipfile.ZipFile(path) as archive:
                    if archive.testzip():  # SB3 passes over some damage with a warning.
                        raise ValueError("A checksum is wrong.")
                self.model = ALGORITHMS[self.learner.algorithm].load(path, device="cpu")
            self.record = record = upgraded("checkpoint", vars(self.model)["swarm_gym_run"])
            task.check_goes_on_from(record["whole_recipe"], record["scenario"])
            if record["seed"] != seed:
                raise ValueError(f"it is from seed {record['seed']}, not {seed}.")

    def finish(self) -> None:
        curve, algorithm = self.record["curve"], self.learner.algorithm
        try:
            if not curve or self.best_cost == math.inf:
                self._validate(curve[-1]["phase"] if curve else "untrained")
            self._checkpoint()
            if not isinstance(self.recipe, Recipe):
                self._follow_gradients(self.recipe)
            remaining = self.learner.steps - self.model.num_timesteps
            if remaining > 0:
                each_step = ConvertCallback(self._on_step)
                self.model.learn(remaining, each_step, reset_num_timesteps=False)
                self.model.logger.dump(self.model.num_timesteps)
                self._validate(algorithm)
            self._collect()
            best = self._rescored_best()
        finally:
            self._checkpoint()
            self.stopped.set()
            self.validator.shutdown()
            self.model.logger.close()
        best.training |= self._provenance()
        best.save(self.folder / BEST)

    def _gradient_trainer(self, recipe: GuidedRecipe | BackpropagationRecipe) -> Any:
        """Each is slow to import, so only the one in use is."""
        if isinstance(recipe, GuidedRecipe):
            from swarm_gym.rl.training.guided_gradient import SimulatorGradient

            return SimulatorGradient(self.model.policy, self.scenario, self.interface, self.random)
        from swarm_gym.rl.training.backpropagation import Backpropagation

        return Backpropagation(self.model.policy, self.scenario, self.random, recipe, self.told)

    def _follow_gradients(self, recipe: GuidedRecipe | BackpropagationRecipe) -> None:
        record, total = self.record, recipe.gradient_steps
        if record["gradient_steps"] >= total:
            return
        trainer = self._gradient_trainer(recipe)
        if "gradient_optimizer" in record:
            trainer.optimizer.load_state_dict(record["gradient_optimizer"])
        for step in range(record["gradient_steps"], total):
            pace = min(1, (step + 1) / 50, 1.5 * (1 - step / total))
            trainer.step(recipe.gradient_batch, recipe.gradient_rate * pace)
            record["gradient_steps"] = step + 1
            record["gradient_optimizer"] = trainer.optimizer.state_dict()
            self._tick("gradient", step, step + 1, total)
        del record["gradient_optimizer"]

    def _on_step(self, *_: Any) -> bool:
        done, learner = self.model.num_timesteps, self.learner
        if done < learner.steps:
            self._tick(learner.algorithm, done - learner.envs, done, learner.steps)
        return True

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
            self.progress(f"seed {self.record['seed']} {phase}", done, total, self.best_cost)

    def _provenance(self) -> Any:
        kept = {key: self.record[key] for key in ("seed", "core_seconds", "curve")}
        return {"recipe": self.record["whole_recipe"], **kept}

    def _cost(self, policy: NetworkPolicy, precision: str) -> float:
        thetas = self.validation_thetas
        return float(episode_costs(policy, self.scenario, thetas, precision, self.stopped).mean())

    def _validate(self, phase: str, beside: bool = False) -> None:
        policy = make_policy(self.learner, self.scenario, self.interface, self.model, self.told)
        episodes = self.record["gradient_steps"] * getattr(self.recipe, "gradient_batch", 0)
        steps = self.model.num_timesteps + episodes * self.scenario.horizon
        self._collect()
        cost = self.validator.submit(self._cost, policy, self.recipe.precision)
        self.pending = cost, policy, {"phase": phase, "steps": steps}
        if not beside:
            self._collect()

    def _collect(self) -> None:
        """Wait for any validation that is under way, and keep its policy if that is the best."""
        if not self.pending:
            return
        (future, policy, point), self.pending = self.pending, None
        point["cost"] = cost = future.result()
        self.record["curve"].append(point)
        for output in self.model.logger.output_formats:  # `dump` would give newer entries this step
            output.write({_LOGGED: cost}, {_LOGGED: ()}, point["steps"])
        if cost <= self.best_cost:
            self.best_cost = cost
            policy.training = self._provenance() | {"chosen": point}
            policy.save(self.folder / BEST)

    def _rescored_best(self) -> NetworkPolicy:
        """Its recorded J is in float64, as every other score is."""
        best = NetworkPolicy.load(self.folder / BEST)
        if self.recipe.precision != "float64":
            rough, curve = best.training["chosen"], self.record["curve"]
            best.training["chosen"] = exact = rough.copy()
            exact["cost"] = self._cost(best, "float64")
            curve[:] = [exact if point == rough else point for point in curve]
        return best

    def _checkpoint(self) -> None:
        self.record["core_seconds"] += time.process_time() - self.clock
        self.clock = time.process_time()
        self.saved = time.monotonic()
        self.model.swarm_gym_run = self.record | {"normaliser": pickle.dumps(self.model.env)}
        self.model.save(content := io.BytesIO())
        write_bytes(self.folder / CHECKPOINT, content.getvalue())
