// The dose viewer. viewer.py writes its data. A place is [z, y, x] in the box of voxels shown.
"use strict";
(async () => {
  const root = document.getElementById("viewer");
  const data = JSON.parse(document.getElementById("viewer-data").textContent);
  const { axes, ct, focus, isodoses, regions } = data;
  const strides = [axes[1].count * axes[2].count, axes[2].count, 1];
  const flat = (place) => place.reduce((sum, index, axis) => sum + index * strides[axis], 0);
  const gridIndex = (axis, index) => axes[axis].start + index * axes[axis].step;
  const extent = (axis) => axes[axis].count * axes[axis].step * axes[axis].size;
  const clamp = (axis, index) => Math.max(0, Math.min(axes[axis].count - 1, index));
  const holds = (region, voxel) => (region.bits[voxel >> 3] >> (voxel & 7)) & 1;
  const colors = data.wash.map((hex) => [1, 3, 5, 7].map((k) => parseInt(hex.slice(k, k + 2), 16)));
  const layers = { ct: {}, wash: {}, crosshair: {}, zUp: { shown: true } };
  const WHEEL_PIXELS_A_SLICE = 30;

  async function unpack(text) {
    const bytes = Uint8Array.from(atob(text), (char) => char.charCodeAt(0));
    const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  }

  async function unpackDose() {
    const bytes = await unpack(data.dose);
    const dose = new Float64Array(bytes.length / 2);
    for (let voxel = 0, count = 0; voxel < dose.length; voxel++) {
      count = (count + bytes[voxel] + 256 * bytes[dose.length + voxel]) & 0xffff;
      dose[voxel] = count / 10 ** -data.exponent;
    }
    return dose;
  }

  function add(parent, tag, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  function position(axis, index) {
    const start = data.origin?.[axis] ?? 0;
    const value = Number((start + gridIndex(axis, index) * axes[axis].size).toFixed(1));
    return `${"zyx"[axis]} = ${value}${data.unit === "mm" ? " mm" : ""}`;
  }

  // The tracers call line(x0, y0, x1, y1) in voxels from the picture's corner.
  function traceOutline(inside, width, height, line) {
    const at = (x, y) => (x >= 0 && y >= 0 && x < width && y < height ? inside(x, y) : 0);
    for (let y = 0; y <= height; y++) {
      for (let x = 0; x <= width; x++) {
        if (at(x, y) !== at(x - 1, y)) line(x, y, x, y + 1);
        if (at(x, y) !== at(x, y - 1)) line(x, y, x + 1, y);
      }
    }
  }

  // Marching squares between the voxels' centres.
  function traceIsodose(excess, width, height, line) {
    const corners = [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]];
    for (let y = 0; y + 1 < height; y++) {
      for (let x = 0; x + 1 < width; x++) {
        const crossings = [];
        for (let side = 0; side < 4; side++) {
          const [x0, y0] = corners[side], [x1, y1] = corners[side + 1];
          const from = excess(x + x0, y + y0), to = excess(x + x1, y + y1);
          if (from >= 0 === to >= 0) continue;
          const share = from / (from - to);
          crossings.push(x + 0.5 + x0 + share * (x1 - x0), y + 0.5 + y0 + share * (y1 - y0));
        }
        while (crossings.length) line(...crossings.splice(0, 4));
      }
    }
  }

  class Pane {
    constructor(plane, parent) {
      Object.assign(this, plane);
      [this.width, this.height] = [axes[this.horizontal].count, axes[this.vertical].count];
      const box = add(parent, "div", { className: "pane" });
      this.title = add(box, "p");
      this.canvas = add(box, "canvas", { tabIndex: 0, role: "img", ariaLabel: `${this.name} dose` });
      const max = axes[this.normal].count - 1;
      const ariaLabel = `${this.name} slice`;
      this.slider = add(box, "input", { type: "range", max, ariaLabel, disabled: max === 0 });
      this.readout = add(box, "output");
      this.listen();
    }

    listen() {
      const { canvas, slider, normal } = this;
      const show = (index) => moveTo(focus.map((old, axis) => (axis === normal ? index : old)));
      slider.addEventListener("input", () => show(slider.valueAsNumber));
      let rolled = 0; // a touchpad sends many small steps
      canvas.addEventListener("wheel", (event) => {
        if (event.ctrlKey || slider.disabled) return;
        event.preventDefault();
        rolled += event.deltaY * (event.deltaMode ? WHEEL_PIXELS_A_SLICE : 1);
        if (Math.abs(rolled) < WHEEL_PIXELS_A_SLICE) return;
        show(focus[normal] - Math.sign(rolled));
        rolled = 0;
      }, { passive: false });
      canvas.addEventListener("keydown", (event) => {
        const step = {
          ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1,
          PageUp: 10, PageDown: -10, End: Infinity, Home: -Infinity,
        }[event.key];
        if (!step || event.altKey || event.ctrlKey || event.metaKey) return;
        event.preventDefault();
        show(focus[normal] + step);
      });
      const point = (event) => {
        this.pointer = this.pixelUnder(event);
        if (this.pointer && event.buttons & 1) moveTo(this.place(...this.pointer));
        else this.read();
      };
      canvas.addEventListener("pointerdown", point);
      canvas.addEventListener("pointermove", point);
      canvas.addEventListener("pointerleave", () => {
        this.pointer = null;
        this.read();
      });
    }

    // Between a row of the picture and an index of the grid, either way.
    flip(row, rows = this.height) {
      return this.upward && layers.zUp.shown ? rows - 1 - row : row;
    }

    place(x, y) {
      const place = [...focus];
      [place[this.horizontal], place[this.vertical]] = [x, this.flip(y)];
      return place;
    }

    // The picture's corner and a voxel's sides, in CSS pixels. All planes have one scale.
    frame() {
      const { width, height } = this.canvas.getBoundingClientRect();
      const fits = (plane) => Math.min(width / extent(plane.horizontal), height / extent(plane.vertical));
      const scale = Math.min(...data.planes.map(fits));
      const [wide, high] = [scale * extent(this.horizontal), scale * extent(this.vertical)];
      const [left, top] = [(width - wide) / 2, (height - high) / 2];
      return { width, height, left, top, dx: wide / this.width, dy: high / this.height };
    }

    pixelUnder({ clientX, clientY }) {
      const { left, top, dx, dy } = this.frame();
      const box = this.canvas.getBoundingClientRect();
      const x = Math.floor((clientX - box.left - left) / dx);
      const y = Math.floor((clientY - box.top - top) / dy);
      return x >= 0 && y >= 0 && x < this.width && y < this.height ? [x, y] : null;
    }

    read() {
      const place = this.pointer ? this.place(...this.pointer) : focus;
      const voxel = flat(place);
      const gray = dose[voxel].toFixed(Math.max(0, -data.exponent));
      const where = [2, 1, 0].map((axis) => position(axis, place[axis])).join(", ");
      const names = regions.filter((region) => holds(region, voxel)).map((region) => region.name);
      this.readout.textContent = `${gray} Gy at ${where}\n${names.join(", ")}`;
    }

    draw() {
      const { canvas, normal, width, height } = this;
      const index = focus[normal];
      const slice = `${this.name} ${gridIndex(normal, index) + 1} of ${axes[normal].total}`;
      this.title.textContent = `${slice}, ${position(normal, index)}`;
      this.slider.value = index;
      this.read();

      const frame = this.frame();
      const { left, top, dx, dy } = frame;
      canvas.width = Math.round(frame.width * devicePixelRatio);
      canvas.height = Math.round(frame.height * devicePixelRatio);
      const context = canvas.getContext("2d");
      context.scale(devicePixelRatio, devicePixelRatio);
      const first = index * strides[normal];
      const [across, down] = [strides[this.horizontal], strides[this.vertical]];
      const voxel = (x, y) => first + x * across + this.flip(y) * down;
      const path = (tracer, values) => {
        const lines = new Path2D();
        tracer(values, width, height, (x0, y0, x1, y1) => {
          lines.moveTo(left + x0 * dx, top + y0 * dy);
          lines.lineTo(left + x1 * dx, top + y1 * dy);
        });
        return lines;
      };
      const stroke = (lines, strokeStyle, lineWidth) =>
        Object.assign(context, { strokeStyle, lineWidth, lineCap: "round" }).stroke(lines);

      if (layers.ct.shown) context.drawImage(this.anatomy(), left, top, width * dx, height * dy);
      if (layers.wash.shown) {
        context.imageSmoothingEnabled = false;
        context.drawImage(this.wash(voxel), left, top, width * dx, height * dy);
      }
      for (const level of isodoses.filter((each) => each.shown)) {
        stroke(path(traceIsodose, (x, y) => dose[voxel(x, y)] - level.dose), level.color, 1.25);
      }
      // Where outlines coincide, the goals' regions show, and of those the smaller.
      const shown = regions.filter((each) => each.shown);
      for (const region of shown.sort((a, b) => a.halo - b.halo || b.size - a.size)) {
        const lines = path(traceOutline, (x, y) => holds(region, voxel(x, y)));
        if (region.halo) stroke(lines, "white", 3);
        stroke(lines, region.color, region.halo ? 1.8 : 1);
      }
      if (layers.crosshair.shown) {
        const x = left + (focus[this.horizontal] + 0.5) * dx;
        const y = top + (this.flip(focus[this.vertical]) + 0.5) * dy;
        const arms = `M${x} 0V${y - 8}m0 16V${frame.height}M0 ${y}H${x - 8}m16 0H${frame.width}`;
        stroke(new Path2D(arms), "#ffffff70", 1);
      }
    }

    wash(voxel) {
      const { width, height } = this;
      const image = new ImageData(width, height);
      for (let pixel = 0; pixel < width * height; pixel++) {
        const gray = dose[voxel(pixel % width, Math.floor(pixel / width))];
        if (gray === 0) continue;
        const shade = Math.min(Math.floor((colors.length * gray) / data.top), colors.length - 1);
        image.data.set(colors[shade], 4 * pixel);
      }
      return drawable(image);
    }

    // The CT has a whole number of layers to a voxel, whose middle may lie between two of them.
    anatomy() {
      const { normal, horizontal, vertical } = this;
      const steps = [ct.shape[1] * ct.shape[2], ct.shape[2], 1];
      const parts = ct.shape[normal] / axes[normal].count;
      const layer = (k) => (focus[normal] * parts + (k >> 1)) * steps[normal];
      const [below, above] = [layer(parts - 1), layer(parts)];
      const image = new ImageData(ct.shape[horizontal], ct.shape[vertical]);
      image.data.fill(255);
      for (let y = 0, byte = 0; y < image.height; y++) {
        const row = this.flip(y, image.height) * steps[vertical];
        for (let x = 0; x < image.width; x++, byte += 4) {
          const at = row + x * steps[horizontal];
          image.data.fill((ct.greys[below + at] + ct.greys[above + at]) / 2, byte, byte + 3);
        }
      }
      return drawable(image);
    }
  }

  function drawable(image) {
    const { width, height } = image;
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    canvas.getContext("2d").putImageData(image, 0, 0);
    return canvas;
  }

  function moveTo(place) {
    place.forEach((index, axis) => (focus[axis] = clamp(axis, index)));
    redraw();
  }

  function redraw() {
    panes.forEach((pane) => pane.draw());
  }

  function addLegend(parent) {
    const legend = add(parent, "div", { className: "legend" });
    const group = (title) => {
      const fieldset = add(legend, "fieldset");
      add(fieldset, "legend", { textContent: title });
      return fieldset;
    };
    const toggle = (fieldset, layer, text) => {
      const label = add(fieldset, "label");
      const box = add(label, "input", { type: "checkbox", checked: (layer.shown = true) });
      box.addEventListener("change", () => {
        layer.shown = box.checked;
        redraw();
      });
      if (layer.color) add(label, "i").style.background = layer.color;
      label.append(text);
    };
    const scale = group("Dose");
    const bar = add(scale, "div", { className: "scale" });
    bar.style.backgroundImage = `linear-gradient(to right, ${data.wash}), linear-gradient(gray, gray)`;
    for (const share of [0, 0.5, 1]) {
      add(bar, "span", { textContent: `${Number((share * data.top).toPrecision(3))} Gy` });
    }
    if (ct) toggle(scale, layers.ct, "CT");
    toggle(scale, layers.wash, "Colour wash");
    toggle(scale, layers.crosshair, "Crosshair");
    // Without an origin, a case does not say which way the patient lies.
    const mayBeUpsideDown = !data.origin && data.planes.some((plane) => plane.upward);
    if (mayBeUpsideDown) toggle(scale, layers.zUp, "z points up");
    const lines = group("Isodose lines"), outlines = group("Structures"), spots = group("Go to");
    for (const level of isodoses) toggle(lines, level, level.text);
    for (const region of regions) toggle(outlines, region, region.name);
    for (const { text, title, index } of data.spots) {
      const place = index.map((k, axis) => Math.round((k - axes[axis].start) / axes[axis].step));
      add(spots, "button", { textContent: text, title, onclick: () => moveTo(place) });
    }
    for (const each of [lines, outlines, spots]) if (each.childElementCount === 1) each.remove();
  }

  const dose = await unpackDose();
  if (ct) ct.greys = await unpack(ct.greys);
  for (const region of regions) region.bits = await unpack(region.mask);
  const panes = data.planes.map((plane) => new Pane(plane, root.firstElementChild));
  addLegend(root.firstElementChild);
  root.hidden = false;
  redraw();
  new ResizeObserver(redraw).observe(root);
})();
