"use strict";
const replay = JSON.parse(document.getElementById("replay-data").textContent);
const [slider, clock, play, closeUp, scenes] = ["time", "clock", "play", "close-up", "scene"].map((id) => document.getElementById(id));
const panes = [...document.querySelectorAll(".pane")];
const choosers = panes.map((pane) => pane.querySelector("select"));
const scene = () => replay.scenes[scenes.selectedIndex];
const [first] = replay.scenes[0].episodes;
const field = Math.max(replay.radius, ...[...first.attackers[0], ...first.defenders[0]].map(([x, y, z]) => Math.hypot(x, y, z)));
const TRAIL = 3;

function blend(from, to, share) {
  return Array.isArray(from) ? from.map((value, i) => blend(value, to[i], share)) : from + (to - from) * share;
}

function at(series, time) {
  const clamped = Math.max(time, 0);
  return blend(series[Math.floor(clamped)], series[Math.ceil(clamped)], clamped % 1);
}

function drawPane(pane, time) {
  const episode = scene().episodes[pane.querySelector("select").selectedIndex];
  const canvas = pane.querySelector("canvas");
  const pen = canvas.getContext("2d");
  const radius = closeUp.checked ? replay.radius : field;
  const project = ([x, y, depth]) => {
    const zoom = 4 / Math.max(4 - depth / radius, 1);
    const scale = (0.46 * canvas.width * zoom) / radius;
    return [canvas.width / 2 + x * scale, canvas.height / 2 - y * scale, zoom];
  };
  const stroke = (points, colour, opacity) => {
    Object.assign(pen, { strokeStyle: colour, globalAlpha: opacity, lineWidth: 2 });
    pen.beginPath();
    points.forEach((point) => pen.lineTo(...project(point).slice(0, 2)));
    pen.stroke();
  };
  pen.clearRect(0, 0, canvas.width, canvas.height);

  const spacing = closeUp.checked ? 1 : 5 * Math.ceil(field / 25);
  for (let ring = spacing; ring <= radius; ring += spacing) {
    const angles = Array.from({ length: 73 }, (_, i) => (i * Math.PI) / 36);
    stroke(angles.map((a) => replay.camera.map(([x, y]) => ring * (x * Math.cos(a) + y * Math.sin(a)))), "#dadcde", 1);
  }

  const hvu = at(episode.hvu, time);
  const dots = [{ point: [0, 0, 0, hvu], colour: "#108c60", size: 16 }];
  for (const [side, colour, size] of [[episode.attackers, "#d54e14", 6], [episode.defenders, "#0068b2", 11]]) {
    const past = Array.from({ length: TRAIL + 1 }, (_, ago) => at(side, time - ago));
    past[0].forEach((point, agent) => {
      stroke(past.map((moment) => moment[agent]), colour, 0.04 + 0.2 * point[3]);
      dots.push({ point, colour, size });
    });
  }
  for (const { point, colour, size } of dots.sort((a, b) => a.point[2] - b.point[2])) {
    const [x, y, zoom] = project(point);
    Object.assign(pen, { fillStyle: colour, globalAlpha: 0.08 + 0.92 * point[3] });
    pen.beginPath();
    pen.arc(x, y, size * zoom * zoom * (closeUp.checked ? 1 : 0.6), 0, 2 * Math.PI);
    pen.fill();
  }
  Object.assign(pen, { fillStyle: "#108c60", globalAlpha: 1, font: "bold 26px system-ui, sans-serif" });
  pen.fillText("HVU", canvas.width / 2 + 22, canvas.height / 2 + 36);
  pane.querySelector("output").textContent = `HVU survival ${hvu.toFixed(4)}`;
}

function draw() {
  clock.textContent = `t = ${slider.value}`;
  panes.forEach((pane) => drawPane(pane, Number(slider.value)));
}

let timer = null;
let isHeld = false;
let isPreview = true; // The page opens on the fight, and the first Play begins at the start.

function togglePlay() {
  if (timer === null && (isPreview || slider.value === slider.max)) slider.value = 0;
  isPreview = false;
  clearInterval(timer);
  timer = timer === null ? setInterval(advance, 50) : null;
  play.textContent = timer === null ? "Play" : "Pause";
  draw();
}

function advance() {
  if (isHeld) return;
  slider.stepUp();
  draw();
  if (slider.value === slider.max) togglePlay();
}

function showScene(shown = scene().shown) {
  document.getElementById("theta").textContent = scene().theta;
  choosers.forEach((chooser, side) => {
    chooser.replaceChildren(...scene().episodes.map((episode) => new Option(episode.name)));
    chooser.selectedIndex = shown[side];
  });
}

function remember() {
  const shown = choosers.map((chooser) => chooser.selectedIndex);
  history.replaceState({ scene: scenes.selectedIndex, shown }, "");
}

scenes.append(...replay.scenes.map(({ title }) => new Option(title)));
// The file may have been written anew since, with fewer controllers.
const kept = history.state;
const fits = kept?.shown.every((index) => replay.scenes[kept.scene]?.episodes[index]);
scenes.selectedIndex = fits ? kept.scene : 0;
showScene(fits ? kept.shown : undefined);
scenes.addEventListener("input", () => showScene());
document.addEventListener("input", draw);
document.addEventListener("change", remember);
slider.addEventListener("input", () => (isPreview = false));
slider.addEventListener("pointerdown", () => (isHeld = true));
for (const end of ["pointerup", "pointercancel"]) window.addEventListener(end, () => (isHeld = false));
// A browser may restore the controls after this script has run, when it comes back to the page.
window.addEventListener("pageshow", () => setTimeout(draw));
play.addEventListener("click", togglePlay);
draw();
