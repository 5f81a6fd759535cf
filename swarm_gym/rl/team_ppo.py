"""SB3's PPO, with the gradient of its loss written out for the team kernel."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.utils import explained_variance

from swarm_gym._checks import Array
from swarm_gym.rl.compiled_team import CompiledTeam, shaped_like
from swarm_gym.rl.gaussian import LOG_ROOT_TAU
from swarm_gym.rl.networks import TeamPolicy


class TeamPPO(PPO):
    """It makes PPO's own update, to rounding, without autograd, which takes as long as the network.

    It saves as a plain PPO. Other policies, and settings that no recipe has, go to PPO's `train`.
    """

    def train(self) -> None:
        policy, buffer = self.policy, self.rollout_buffer
        layers = policy._kernel_parameters() if isinstance(policy, TeamPolicy) else []
        unusual = self.clip_range_vf or self.target_kl or not self.normalize_advantage
        if unusual or not layers or self.batch_size < 2:
            return super().train()
        self._update_learning_rate(policy.optimizer)
        clip_range = self.clip_range(self._current_progress_remaining)  # type: ignore[operator]
        parameters = [*layers, policy.log_std]
        *weights, log_std = (each.detach().numpy() for each in parameters)
        gradient = np.zeros(sum(each.numel() for each in parameters), np.float32)
        for parameter, view in zip(parameters, shaped_like(parameters, gradient), strict=True):
            parameter.grad = view
        history = []
        for _ in range(self.n_epochs):
            for samples in buffer.get(self.batch_size):
                batch = SimpleNamespace(**{k: v.numpy() for k, v in samples._asdict().items()})
                network = CompiledTeam(weights)
                outputs, kept = network.outputs(batch.observations)
                by_outputs, by_log_std, terms = self._loss(batch, outputs, log_std, clip_range)
                np.concatenate([network.gradient(kept, by_outputs), by_log_std], out=gradient)
                gradient *= min(1, self.max_grad_norm / (np.linalg.norm(gradient) + 1e-6))
                policy.optimizer.step()
                history.append(terms)
                del kept  # the next minibatch then reuses its memory
        self._n_updates += self.n_epochs
        self._record(history, clip_range)

    def _loss(
        self, batch: Any, outputs: Array, log_std: Array, clip_range: float
    ) -> tuple[Array, Array, dict[str, float]]:
        """Its gradients by the network's outputs and by `log_std`, and the terms that PPO logs."""
        count, std, spread = len(outputs), np.exp(log_std), (log_std + LOG_ROOT_TAU).sum()
        advantages = batch.advantages - batch.advantages.mean()
        advantages /= advantages.std(ddof=1) + 1e-8
        scores, misses = (batch.actions - outputs[:, :-1]) / std, outputs[:, -1] - batch.returns
        squares = scores * scores
        log_ratio = -0.5 * squares.sum(1) - spread - batch.old_log_prob
        ratio = np.exp(log_ratio)
        gain, clipped = advantages * ratio, advantages * ratio.clip(1 - clip_range, 1 + clip_range)
        by_log_prob = np.where(gain <= clipped, gain, 0) / -count
        by_means, by_values = by_log_prob[:, None] * scores / std, 2 * self.vf_coef / count * misses
        terms = {
            "policy_gradient_loss": -np.minimum(gain, clipped).sum() / count,
            "value_loss": misses @ misses / count,
            "entropy_loss": -spread - len(std) / 2,
            "approx_kl": (ratio - 1 - log_ratio).sum() / count,
            "clip_fraction": np.count_nonzero(abs(ratio - 1) > clip_range) / count,
        }
        by_log_std = by_log_prob @ squares - by_log_prob.sum() - self.ent_coef
        return np.column_stack([by_means, by_values]), by_log_std, terms

    def _record(self, history: list[dict[str, float]], clip_range: float) -> None:
        buffer, last = self.rollout_buffer, history[-1]
        last_epoch = history[-len(history) // self.n_epochs :]
        others = self.ent_coef * last["entropy_loss"] + self.vf_coef * last["value_loss"]
        figures = {name: np.mean([terms[name] for terms in history]) for name in last} | {
            "approx_kl": np.mean([terms["approx_kl"] for terms in last_epoch]),
            "loss": last["policy_gradient_loss"] + others,
            "explained_variance": explained_variance(buffer.values.ravel(), buffer.returns.ravel()),
            "std": self.policy.log_std.exp().mean().item(),
            "clip_range": clip_range,
        }
        for name, value in figures.items():
            self.logger.record(f"train/{name}", value)
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
