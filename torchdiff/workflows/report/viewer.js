"use strict";
// Axes 0, 1 and 2 run towards the patient's right, front and head.

const data = JSON.parse(document.getElementById("data").textContent);
const element = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const short = (value) => String(Number(value.toPrecision(4)));

// As radiologists look at them: the patient's right, or front, is on the left.
const PLANES = [
  { name: "axial", across: 2, side: 0, up: 1, letters: "RLAP" },
  { name: "coronal", across: 1, side: 0, up: 2, letters: "RLSI" },
  { name: "sagittal", across: 0, side: 1, up: 2, letters: "APSI" },
];
const MODES = [
  { id: "wipe", key: "w", label: "Wipe" },
  { id: "flicker", key: "f", label: "Flicker" },
  { id: "before", key: "b", label: "Before" },
  { id: "after", key: "a", label: "After" },
  { id: "removed", key: "d", label: "Difference" },
  { id: "noise", key: "n", label: "Noise map" },
  { id: "verdict", key: "v", label: "Verdict map" },
].filter((mode) => !["noise", "verdict"].includes(mode.id) || mode.id in data.volumes[0]);
const CT_WINDOWS = [
  { key: "1", label: "Soft tissue", level: 40, width: 400 },
  { key: "2", label: "Lung", level: -600, width: 1500 },
  { key: "3", label: "Bone", level: 400, width: 1800 },
  { key: "4", label: "Brain", level: 40, width: 80 },
];

const flat = PLANES.filter((plane) => data.sizes[plane.side] > 1 && data.sizes[plane.up] > 1);
const planes = flat.length ? flat : [PLANES[0]];
const state = { mode: "wipe", wipe: 0.5, showsBefore: false };
const volumes = [];

async function unpacked(part) {
  const text = atob(part.bytes);
  const packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const buffer = await new Response(stream).arrayBuffer();
  if (!part.isWide) return { ...part, values: new Int8Array(buffer) };
  const bytes = new Uint8Array(buffer);
  const values = new Int16Array(bytes.length / 2);
  for (let i = 0, last = 0; i < values.length; i++) {
    values[i] = last + bytes[i] + 256 * bytes[values.length + i] - 128;
    last = values[i];
  }
  return { ...part, values };
}

async function unpackedVolume(volume) {
  const names = ["after", "removed", "rest", "noise", "verdict"].filter((name) => name in volume);
  const parts = await Promise.all(names.map((name) => unpacked(volume[name])));
  return { ...volume, ...Object.fromEntries(names.map((name, i) => [name, parts[i]])) };
}

function valueAt(part, place, step = 1) {
  const columns = Math.ceil(data.sizes[0] / step);
  const rows = Math.ceil(data.sizes[1] / step);
  const index = ((place[0] / step) | 0) + columns * (((place[1] / step) | 0) + rows * ((place[2] / step) | 0));
  return part.start + part.step * part.values[index];
}

// Where a few changes are far larger than the others, a second image holds the fine part.
function removedAt(volume, place) {
  return valueAt(volume.removed, place) + (volume.rest ? valueAt(volume.rest, place) : 0);
}

function paint(pixels, at, mode, place) {
  const volume = volumes[state.volume];
  const removed = removedAt(volume, place);
  const value = valueAt(volume.after, place) + (mode === "before" ? removed : 0);
  const grey = clamp(255 * (0.5 + (value - state.level) / state.width), 0, 255);
  let [red, green, blue] = [grey, grey, grey];
  if (mode === "removed") {
    const limit = 3 * volume.change;
    red = green = blue = 128 + (128 * removed) / limit;
    // Beyond the grey scale the colour deepens, so that a removed lesion stands out from the noise.
    const beyond = (Math.abs(removed) - limit) / Math.max(volume.largest - limit, 2 * limit);
    if (beyond > 0 && removed > 0) green = blue = 255 * (1 - beyond);
    if (beyond > 0 && removed < 0) [green, blue] = [110 * beyond, 255 * beyond];
  } else if (mode === "noise") {
    const height = valueAt(volume.noise, place, data.mapStep) / (127 * volume.noise.step);
    [red, green, blue] = [400 * height, 255 * height ** 2, 200 * height * (1 - height) + 120 * height ** 6];
  } else if (mode === "verdict") {
    const suspicion = Math.min(1.3 * valueAt(volume.verdict, place, data.mapStep), 0.85);
    [red, green, blue] = [grey + (255 - grey) * suspicion, grey * (1 - suspicion), grey * (1 - suspicion)];
  }
  pixels[at] = red;
  pixels[at + 1] = green;
  pixels[at + 2] = blue;
  pixels[at + 3] = 255;
}

function picture(plane, mode) {
  const [width, height] = [data.sizes[plane.side], data.sizes[plane.up]];
  const image = new ImageData(width, height);
  const place = [...state.place];
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      place[plane.side] = width - 1 - column;
      place[plane.up] = height - 1 - row;
      paint(image.data, 4 * (row * width + column), mode, place);
    }
  }
  const sheet = new OffscreenCanvas(width, height);
  sheet.getContext("2d").putImageData(image, 0, 0);
  return sheet;
}

// Where the slice lies on its canvas. Zooming leaves the chosen point where it is.
function frame(plane) {
  const { width, height } = plane.canvas;
  const extent = [plane.side, plane.up].map((axis) => data.sizes[axis] * data.steps[axis]);
  const fit = Math.min(width / extent[0], height / extent[1]);
  const zoom = plane === state.plane ? state.zoom : 1;
  const corner = [plane.side, plane.up].map((axis, k) => {
    const fixed = 1 - (state.centre[axis] + 0.5) / data.sizes[axis];
    return ([width, height][k] - fit * extent[k]) / 2 - fixed * fit * extent[k] * (zoom - 1);
  });
  return [...corner, fit * zoom * extent[0], fit * zoom * extent[1]];
}

function label(context, text, x, y, align) {
  context.font = `${14 * devicePixelRatio}px system-ui, sans-serif`;
  Object.assign(context, { textAlign: align, textBaseline: "middle", fillStyle: "#ffd866", lineWidth: 3 });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

function drawPlane(plane) {
  const { canvas } = plane;
  const width = (canvas.width = Math.max(canvas.clientWidth * devicePixelRatio, 1));
  const height = (canvas.height = Math.max(canvas.clientHeight * devicePixelRatio, 1));
  const context = canvas.getContext("2d");
  const margin = 14 * devicePixelRatio;
  const isLarge = plane === state.plane;
  const shown = { wipe: "after", flicker: state.showsBefore ? "before" : "after" }[state.mode] ?? state.mode;
  context.imageSmoothingEnabled = false;
  context.drawImage(picture(plane, shown), ...frame(plane));
  if (isLarge && state.mode === "wipe") {
    context.save();
    context.rect(0, 0, state.wipe * width, height);
    context.clip();
    context.drawImage(picture(plane, "before"), ...frame(plane));
    context.restore();
    context.fillStyle = "#ffd866";
    context.fillRect(state.wipe * width - 1, 0, 2, height);
    label(context, "Before", margin, margin, "left");
  }
  if (state.region?.plane === plane) {
    const [left, top, across, down] = frame(plane);
    const [[x, a], [y, b]] = ellipse().map(([middle, radius], k) => {
      const size = data.sizes[[plane.side, plane.up][k]];
      return [1 - (middle + 0.5) / size, radius / size];
    });
    context.beginPath();
    context.ellipse(left + x * across, top + y * down, a * across, b * down, 0, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: "#7fe0ea", lineWidth: 2 }).stroke();
    context.strokeStyle = "#000";
  }
  const title = isLarge ? MODES.find((mode) => mode.id === shown).label : data.hasSides ? plane.name : "";
  label(context, title, width - margin, margin, "right");
  if (!data.hasSides) return;
  const spots = [[margin, height / 2], [width - margin, height / 2], [width / 2, margin], [width / 2, height - margin]];
  spots.forEach((spot, k) => label(context, plane.letters[k], ...spot, "center"));
}

function status() {
  const { plane, place } = state;
  const volume = volumes[state.volume];
  const after = valueAt(volume.after, place);
  const tilt = data.tilt > 2 ? `, oblique by ${data.tilt}°` : "";
  const parts = [`Slice ${place[plane.across] + 1} of ${data.sizes[plane.across]}`];
  if (data.hasSides) parts[0] += ` (${plane.name}${tilt})`;
  if (volumes.length > 1) parts.push(`volume ${data.numbers[state.volume]}`);
  parts.push(`zoom ${short(state.zoom)}`, `window ${short(state.width)} wide at ${short(state.level)}`);
  parts.push(`at the chosen point about ${short(after + removedAt(volume, place))} before and ${short(after)} after`);
  if (volume.noise) parts.push(`noise ${short(valueAt(volume.noise, place, data.mapStep))}`);
  const legends = {
    removed: ` Black to white is ±${short(3 * volume.change)}. Larger changes go to red or blue, up to ±${short(volume.largest)}.`,
    noise: ` The brightest is ${short(127 * volume.noise?.step)}.`,
    verdict: " Red marks where what was removed is strong and follows the edges.",
  };
  return `${parts.join(", ")}.${legends[state.mode] ?? ""}`;
}

// The region is the ellipse in the box that was dragged: its middle and radius along each axis.
function ellipse() {
  const { plane, from, to } = state.region;
  return [plane.side, plane.up].map((axis) => [(from[axis] + to[axis]) / 2, (Math.abs(to[axis] - from[axis]) + 1) / 2]);
}

function beforeAndAfter(volume, place) {
  const after = valueAt(volume.after, place);
  return [after + removedAt(volume, place), after];
}

function regionInWords() {
  if (!state.region) return state.draws ? "Drag on the large picture to draw a region." : "";
  const { plane } = state.region;
  const [[x, a], [y, b]] = ellipse();
  const values = [];
  for (let i = Math.ceil(x - a); i < x + a; i++) {
    for (let j = Math.ceil(y - b); j < y + b; j++) {
      const place = state.place.with(plane.side, i).with(plane.up, j);
      if (Math.hypot((i - x) / a, (j - y) / b) <= 1) values.push(beforeAndAfter(volumes[state.volume], place));
    }
  }
  const [before, after] = [0, 1].map((k) => {
    const mean = values.reduce((sum, each) => sum + each[k], 0) / values.length;
    const squares = values.reduce((sum, each) => sum + (each[k] - mean) ** 2, 0);
    return `${short(mean)} ± ${Number(Math.sqrt(squares / Math.max(values.length - 1, 1)).toPrecision(2))}`;
  });
  return `Mean ± standard deviation in the region's ${values.length} voxels: ${before} before, ${after} after.`;
}

function drawTimeCourse() {
  const course = volumes.map((volume) => beforeAndAfter(volume, state.place));
  const [low, high] = [Math.min(...course.flat()), Math.max(...course.flat())];
  const x = (n) => (600 * data.numbers[n]) / data.numbers.at(-1);
  element("course").querySelectorAll("polyline").forEach((line, k) => {
    line.setAttribute("points", course.map((each, n) => [x(n), 57 - (54 * (each[k] - low)) / (high - low || 1)]).join(" "));
  });
  element("course").lastChild.textContent =
    `The chosen voxel in ${volumes.length} volumes, from ${short(low)} to ${short(high)}: grey before, yellow after.`;
}

function draw() {
  const across = state.plane.across;
  for (const plane of planes) plane.canvas.classList.toggle("large", plane === state.plane);
  for (const mode of MODES) mode.button.setAttribute("aria-pressed", mode.id === state.mode);
  Object.assign(element("slice"), { max: data.sizes[across] - 1, value: state.place[across] });
  Object.assign(element("volume"), { max: volumes.length - 1, value: state.volume });
  element("wipe").value = 100 * state.wipe;
  element("slice-control").hidden = data.sizes[across] < 2;
  element("volume-control").hidden = volumes.length < 2;
  element("wipe-control").hidden = state.mode !== "wipe";
  element("status").textContent = status();
  element("region").textContent = regionInWords();
  element("tools").firstChild.setAttribute("aria-pressed", Boolean(state.draws));
  element("course").hidden = volumes.length < 3;
  if (volumes.length > 2) drawTimeCourse();
  planes.forEach(drawPlane);
}

function change(changes) {
  Object.assign(state, changes);
  draw();
}

function goTo(axis, slice) {
  change({ place: state.place.with(axis, clamp(slice, 0, data.sizes[axis] - 1)) });
}

function ownWindow(volume) {
  const [low, high] = volumes[volume].window;
  return { volume, level: (low + high) / 2, width: high - low };
}

function showVolume(index) {
  const volume = clamp(index, 0, volumes.length - 1);
  change(data.isCT ? { volume } : ownWindow(volume));
}

function zoom(factor) {
  change({ zoom: clamp(state.zoom * factor, 1, 32), centre: state.zoom > 1 ? state.centre : state.place });
}

// It opens where the verdict is worst.
function reset() {
  const suspicions = volumes.map((volume) => volume.suspicion ?? 0);
  const volume = suspicions.indexOf(Math.max(...suspicions));
  const place = suspicions[volume] ? volumes[volume].worst : data.sizes.map((size) => size >> 1);
  const plane = planes.find((each) => each.across === data.across) ?? planes[0];
  change({ ...ownWindow(volume), place, centre: place, plane, zoom: 1, wipe: 0.5, region: null });
}

function point(plane, event) {
  const [left, top, width, height] = frame(plane);
  const parts = [(event.offsetX * devicePixelRatio - left) / width, (event.offsetY * devicePixelRatio - top) / height];
  const place = [...state.place];
  [plane.side, plane.up].forEach((axis, k) => {
    place[axis] = clamp(Math.floor((1 - parts[k]) * data.sizes[axis]), 0, data.sizes[axis] - 1);
  });
  const from = event.type === "pointerdown" ? place : state.region?.from;
  if ((state.draws || event.shiftKey) && from) return change({ region: { plane, from, to: place } });
  change({ place, wipe: state.mode === "wipe" ? event.offsetX / plane.canvas.clientWidth : state.wipe });
}

function addCanvas(plane) {
  const canvas = (plane.canvas = document.querySelector("main").appendChild(document.createElement("canvas")));
  canvas.id = plane.name;
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onpointerdown = (event) => {
    plane.isDragged = plane === state.plane;
    if (!plane.isDragged) change({ plane });
    else if (event.button === 0) point(plane, event);
  };
  canvas.onpointermove = (event) => {
    if (event.buttons === 1 && plane.isDragged) point(plane, event);
    if (event.buttons !== 2) return;
    change({ width: state.width * 1.005 ** event.movementX, level: state.level + (state.width * event.movementY) / 300 });
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    if (event.ctrlKey) zoom(1.25 ** -Math.sign(event.deltaY));
    else goTo(plane.across, state.place[plane.across] - Math.sign(event.deltaY));
  };
}

const scroll = (count) => () => goTo(state.plane.across, state.place[state.plane.across] + count);
const KEYS = {
  ArrowUp: scroll(1),
  ArrowDown: scroll(-1),
  PageUp: scroll(10),
  PageDown: scroll(-10),
  ArrowRight: () => showVolume(state.volume + 1),
  ArrowLeft: () => showVolume(state.volume - 1),
  p: () => change({ plane: planes[(planes.indexOf(state.plane) + 1) % planes.length] }),
  "+": () => zoom(1.5),
  "=": () => zoom(1.5),
  "-": () => zoom(1 / 1.5),
  "[": () => change({ width: state.width / 1.2 }),
  "]": () => change({ width: state.width * 1.2 }),
  ",": () => change({ level: state.level - state.width / 10 }),
  ".": () => change({ level: state.level + state.width / 10 }),
  r: reset,
};

function addButton(group, { key, label }, action) {
  const button = element(group).appendChild(document.createElement("button"));
  button.append(`${label} `, Object.assign(document.createElement("kbd"), { textContent: key }));
  button.onclick = KEYS[key] = action;
  return button;
}

async function start() {
  volumes.push(...(await Promise.all(data.volumes.map(unpackedVolume))));
  planes.forEach(addCanvas);
  for (const mode of MODES) mode.button = addButton("modes", mode, () => change({ mode: mode.id }));
  for (const { level, width, ...named } of data.isCT ? CT_WINDOWS : []) {
    addButton("windows", named, () => change({ level, width }));
  }
  addButton("tools", { key: "m", label: "Measure a region" }, () => change({ draws: !state.draws, region: null }));
  element("slice").oninput = (event) => goTo(state.plane.across, Number(event.target.value));
  element("volume").oninput = (event) => showVolume(Number(event.target.value));
  element("wipe").oninput = (event) => change({ wipe: event.target.value / 100 });
  document.onkeydown = (event) => {
    const isOnSlider = event.target.type === "range" && /^(Arrow|Page)/.test(event.key);
    if (!(event.key in KEYS) || event.ctrlKey || event.metaKey || event.altKey || isOnSlider) return;
    event.preventDefault();
    KEYS[event.key]();
  };
  setInterval(() => state.mode === "flicker" && change({ showsBefore: !state.showsBefore }), 600);
  reset();
  new ResizeObserver(draw).observe(document.querySelector("main"));
  document.body.dataset.ready = "true";
}

start();
