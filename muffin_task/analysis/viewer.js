// Every sky panel shows the same part of the image. Places are in pixels, with y upwards.
const sky = JSON.parse(document.getElementById("sky-data").textContent);
const frames = [...document.querySelectorAll(".sky")];
const whole = { x: (sky.width - 1) / 2, y: (sky.height - 1) / 2, span: Math.max(sky.width, sky.height) };
const NARROWEST = 8;
const SAMPLES = 60;
const LEAST_TICKS = 2.1;
const STEPS = [1, 60, 3600].flatMap(unit => [1, 2, 3, 5, 10, 15, 30].map(n => n * unit));
let view = { ...sky.start };

function direction(x, y) {
  // In degrees, between the nodes of a grid of unit vectors.
  const last = sky.nodes.length - 1;
  const u = ((x + 0.5) / sky.width) * last, v = ((y + 0.5) / sky.height) * last;
  const i = Math.min(Math.max(Math.floor(u), 0), last - 1);
  const j = Math.min(Math.max(Math.floor(v), 0), last - 1);
  const corners = [sky.nodes[j][i], sky.nodes[j][i + 1], sky.nodes[j + 1][i], sky.nodes[j + 1][i + 1]];
  if (corners.includes(null)) return [NaN, NaN];
  const s = u - i, t = v - j;
  const weights = [(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t];
  const [a, b, c] = [0, 1, 2].map(k => corners.reduce((sum, node, n) => sum + weights[n] * node[k], 0));
  const degrees = 180 / Math.PI;
  return [(Math.atan2(b, a) * degrees + 360) % 360, Math.atan2(c, Math.hypot(a, b)) * degrees];
}

function inSeconds(x, y, axis) {
  // Of time for a right ascension, of arc for any other angle, and pixels where there is no sky.
  if (!sky.nodes) return axis ? y : x;
  return direction(x, y)[axis] * (sky.inHours && !axis ? 240 : 3600);
}

function spelt(seconds, axis, step) {
  const digits = Math.max(0, Math.ceil(-Math.log10(step) - 1e-9));
  if (!sky.nodes) return seconds.toFixed(digits);
  const turn = sky.inHours ? 86400 : 1296000;
  let size = Number(Math.abs(axis ? seconds : seconds + turn).toFixed(digits));
  if (!axis) size %= turn;
  const sign = axis ? (seconds < 0 ? "−" : "+") : "";
  const marks = sky.inHours && !axis ? "hms" : "°′″";
  const two = (value, decimals) => value.toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  const minutes = `${sign}${two(Math.floor(size / 3600), 0)}${marks[0]}${two(Math.floor(size / 60) % 60, 0)}${marks[1]}`;
  return step >= 60 ? minutes : `${minutes}${two(size % 60, digits)}${marks[2]}`;
}

function ticks(axis) {
  // Where round values cross the middle row or column, as parts of the frame.
  const turn = sky.inHours ? 86400 : 1296000;
  const values = [];
  for (let n = 0; n <= SAMPLES; n++) {
    const offset = (n / SAMPLES - 0.5) * view.span;
    let value = inSeconds(view.x + (axis ? 0 : offset), view.y + (axis ? offset : 0), axis);
    const before = values.findLast(Number.isFinite);
    if (sky.nodes && !axis && before !== undefined) value -= turn * Math.round((value - before) / turn);
    values.push(value);
  }
  const known = values.filter(Number.isFinite);
  const wanted = (Math.max(...known) - Math.min(...known)) / LEAST_TICKS;
  if (!(wanted > 0)) return [];
  const decade = 10 ** Math.floor(Math.log10(wanted));
  const steps = sky.nodes && wanted > 1 ? STEPS : [1, 2, 3, 5].map(n => n * decade);
  const step = steps.findLast(size => size <= wanted);
  const found = [];
  values.slice(1).forEach((value, n) => {
    const round = Math.floor(Math.max(value, values[n]) / step) * step;
    if (round > Math.min(value, values[n])) {
      found.push([(n + (round - values[n]) / (value - values[n])) / SAMPLES, spelt(round, axis, step)]);
    }
  });
  return found.filter(([place]) => place > 0.04 && place < 0.96);
}

function draw() {
  const left = view.x + 0.5 - view.span / 2, top = sky.height - 0.5 - view.y - view.span / 2;
  const percent = pixels => `${(100 * pixels) / view.span}%`;
  const marks = [ticks(0), ticks(1)];
  for (const frame of frames) {
    const image = frame.querySelector("img");
    const [width, height] = [image.dataset.width, image.dataset.height].map(Number);
    Object.assign(image.style, {
      left: percent(-left), top: percent(sky.height - height - top),
      width: percent(width), height: percent(height),
    });
    const overlay = frame.querySelector("svg");
    overlay.setAttribute("viewBox", `${left} ${top} ${view.span} ${view.span}`);
    overlay.querySelectorAll("circle").forEach(ring => ring.setAttribute("r", view.span / 50));
    const beam = overlay.querySelector(".beam");
    if (beam) {
      const [major, minor, angle] = JSON.parse(beam.dataset.shape);
      const margin = major / 2 + view.span / 30;
      beam.setAttribute("rx", major / 2);
      beam.setAttribute("ry", minor / 2);
      beam.setAttribute("transform", `translate(${left + margin} ${top + view.span - margin}) rotate(${angle})`);
    }
    frame.parentNode.querySelectorAll(".ticks").forEach((edge, axis) => {
      edge.replaceChildren(...marks[axis].map(([place, text]) => {
        const label = document.createElement("span");
        label.textContent = text;
        label.style[axis ? "bottom" : "left"] = `${100 * place}%`;
        return label;
      }));
    });
  }
}

function move(x, y, span) {
  const within = (value, size) => Math.min(Math.max(value, 0), size - 1);
  view = { x: within(x, sky.width), y: within(y, sky.height), span };
  draw();
}

function zoom(factor, x = view.x, y = view.y) {
  const span = Math.min(Math.max(view.span / factor, NARROWEST), whole.span);
  const kept = span / view.span;
  move(x + (view.x - x) * kept, y + (view.y - y) * kept, span);
}

function pixelAt(frame, event) {
  const box = frame.getBoundingClientRect();
  return [
    view.x + ((event.clientX - box.left) / box.width - 0.5) * view.span,
    view.y - ((event.clientY - box.top) / box.height - 0.5) * view.span,
  ];
}

function describe(x, y) {
  const pixel = `x ${Math.round(x)}, y ${Math.round(y)}`;
  const places = [0, 1].map(axis => inSeconds(x, y, axis));
  if (!sky.nodes || !places.every(Number.isFinite)) return pixel;
  const steps = [sky.cell / (sky.inHours ? 75 : 5), sky.cell / 5].map(step => Math.min(step, 1));
  return `${places.map((place, axis) => spelt(place, axis, steps[axis])).join(" ")} (${pixel})`;
}

for (const frame of frames) {
  let held = null;
  frame.addEventListener("wheel", event => {
    event.preventDefault();
    zoom(event.deltaY < 0 ? 1.25 : 0.8, ...pixelAt(frame, event));
  }, { passive: false });
  frame.addEventListener("pointerdown", event => {
    held = pixelAt(frame, event);
    frame.setPointerCapture(event.pointerId);
  });
  frame.addEventListener("lostpointercapture", () => { held = null; });
  frame.addEventListener("pointermove", event => {
    const [x, y] = pixelAt(frame, event);
    if (held) move(view.x + held[0] - x, view.y + held[1] - y, view.span);
    frame.closest("section").querySelector(".pointer").textContent = describe(...pixelAt(frame, event));
  });
  frame.addEventListener("keydown", event => {
    const shift = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
    if (shift) move(view.x + (shift[0] * view.span) / 10, view.y + (shift[1] * view.span) / 10, view.span);
    if (factor) zoom(factor);
    if (shift || factor) event.preventDefault();
  });
}

const actions = {
  in: () => zoom(1.5),
  out: () => zoom(1 / 1.5),
  start: () => move(sky.start.x, sky.start.y, sky.start.span),
  whole: () => move(whole.x, whole.y, whole.span),
};
for (const button of document.querySelectorAll("button[data-view]")) {
  button.addEventListener("click", actions[button.dataset.view]);
}

const rings = document.getElementById("marks");
rings?.addEventListener("change", () => document.body.classList.toggle("plain", !rings.checked));

const slider = document.getElementById("band");
if (slider) {
  const bands = JSON.parse(document.getElementById("bands").textContent);
  const show = () => {
    const band = bands[slider.value], section = slider.closest("section");
    document.getElementById("band-name").textContent = band.name;
    section.querySelectorAll(".sky img").forEach((image, n) => { image.src = band.images[n]; });
    section.querySelectorAll(".beam").forEach(beam => { beam.dataset.shape = JSON.stringify(band.beam); });
    draw();
  };
  slider.addEventListener("input", show);
  show();
}
draw();
