"use strict";
// Drawing one zone, by mouse or touch. Its corners are fractions of the whole frame, as the draft's viewBox is.

const GRAB_PIXELS = 18;
let corners = [];
let replaced = "";
// While the pointer is down: the corner that it moves, and where it went down if it may be dragging out a box.
let drag = null;

const zoneForm = () => document.getElementById("zone-form");

function showDraft() {
  document.querySelector("#draft polygon").setAttribute("points", corners.join(" "));
  document.querySelector("#draft path").setAttribute("d", corners.map((corner) => `M${corner}h0`).join(""));
  const { hours, use } = zoneForm().elements;
  hours.disabled = use.value === "ignored";
}

function refuseZone(text) {
  zoneForm().querySelector("[role=alert]").textContent = text;
}

function beginZone(zone) {
  const form = zoneForm();
  const fields = form.elements;
  [corners, replaced] = [zone.corners ?? [], zone.name ?? ""];
  [fields.name.value, fields.hours.value, fields.use.value] = [replaced, zone.hours ?? "", zone.ignore ? "ignored" : "watched"];
  [form.hidden, fields.delete.hidden] = [false, !replaced];
  refuseZone("");
  showDraft();
  document.getElementById("draft").scrollIntoView({ block: "nearest" });
}

async function saveZone(zone) {
  const refusal = await send("zones", { stream: document.getElementById("zones").dataset.stream, replaced, zone });
  await refresh();
  refuseZone(refusal);
  zoneForm().hidden = !refusal;
}

function pointOf(event) {
  const draft = document.getElementById("draft");
  const [frame, crop] = [draft.getBoundingClientRect(), draft.viewBox.baseVal];
  const within = (share, start, length) => +(start + length * Math.min(Math.max(share, 0), 1)).toFixed(4);
  const point = [
    within((event.clientX - frame.left) / frame.width, crop.x, crop.width),
    within((event.clientY - frame.top) / frame.height, crop.y, crop.height),
  ];
  const pixelsTo = ([x, y]) => Math.hypot(((x - point[0]) * frame.width) / crop.width, ((y - point[1]) * frame.height) / crop.height);
  return [point, pixelsTo];
}

document.addEventListener("pointerdown", (event) => {
  if (!event.target.closest("#draft") || !event.isPrimary || event.button) return;
  event.preventDefault();
  const [point, pixelsTo] = pointOf(event);
  const distances = corners.map(pixelsTo);
  const nearest = Math.min(...distances);
  drag = { from: corners.length ? null : point };
  drag.corner = nearest < GRAB_PIXELS ? distances.indexOf(nearest) : corners.push(point) - 1;
  showDraft();
});
document.addEventListener("pointermove", (event) => {
  if (!drag || !event.isPrimary) return;
  const [point, pixelsTo] = pointOf(event);
  if (!drag.from) corners[drag.corner] = point;
  else if (pixelsTo(drag.from) < GRAB_PIXELS) corners = [drag.from];
  else corners = [drag.from, [point[0], drag.from[1]], point, [drag.from[0], point[1]]];
  showDraft();
});
for (const name of ["pointerup", "pointercancel"]) document.addEventListener(name, () => (drag = null));

document.addEventListener("click", ({ target }) => {
  if (target.dataset.zone) beginZone(JSON.parse(target.dataset.zone));
  if (!target.matches("#zone-form button")) return;
  if (target.name === "cancel") zoneForm().hidden = true;
  if (target.name === "delete") saveZone(null);
  if (target.name === "back") corners.pop();
  showDraft();
});
document.addEventListener("change", ({ target }) => target.matches("#zone-form select") && showDraft());
document.addEventListener("submit", (event) => {
  if (event.target !== zoneForm()) return;
  event.preventDefault();
  const { name, use, hours } = event.target.elements;
  if (corners.length < 3) refuseZone("Mark at least three corners on the picture first.");
  else saveZone({ name: name.value, corners, ignore: use.value === "ignored", hours: hours.value });
});
