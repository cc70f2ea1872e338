// Paints the nodes straight into pixels, so that the cost does not depend on having a GPU.

const PHASES = 3; // positions within a pixel, each way

const disc = (x, y, radius) => radius - Math.hypot(x, y);

function cross(x, y, radius) {
  const offDiagonal = Math.abs(Math.abs(x) - Math.abs(y)) / Math.SQRT2;
  return Math.min(disc(x, y, 1.05 * radius), 0.22 * radius - offDiagonal);
}

/** A square outline. */
function frame(x, y, radius) {
  const outwards = Math.max(Math.abs(x), Math.abs(y));
  return Math.min(0.85 * radius - outwards, outwards - 0.35 * radius);
}

const SHAPES = { disc, cross, frame };

/** For each phase, the (x, y, opacity) of every pixel that the shape touches. */
function stamps(depthInside, radius) {
  const reach = Math.ceil(1.05 * radius) + 1;
  return Array.from({ length: PHASES * PHASES }, (_, phase) => {
    const centreX = ((phase % PHASES) + 0.5) / PHASES - 0.5;
    const centreY = (Math.floor(phase / PHASES) + 0.5) / PHASES - 0.5;
    const pixels = [];
    for (let y = -reach; y <= reach; y++) {
      for (let x = -reach; x <= reach; x++) {
        const cover = Math.min(1, depthInside(x - centreX, y - centreY, radius) + 0.5);
        if (cover > 0.02) pixels.push(x, y, Math.round(255 * cover));
      }
    }
    return Int16Array.from(pixels);
  });
}

export class Dots {
  #image;
  #radius;
  #stamps;

  /** Start a picture. All lengths are in the canvas's own pixels. */
  begin({ width, height }, radius) {
    if (this.#image?.width === width && this.#image.height === height) this.#image.data.fill(0);
    else this.#image = new ImageData(width, height);
    if (radius !== this.#radius) {
      this.#radius = radius;
      this.#stamps = Object.fromEntries(Object.entries(SHAPES).map(([name, shape]) => [name, stamps(shape, radius)]));
    }
    return this.#image;
  }

  add(x, y, shape, palette, shade) {
    const { data, width, height } = this.#image;
    const reach = this.#radius + 2;
    if (x < -reach || y < -reach || x > width + reach || y > height + reach) return;
    const left = Math.floor(x);
    const top = Math.floor(y);
    const phase = Math.floor((x - left) * PHASES) + PHASES * Math.floor((y - top) * PHASES);
    const stamp = this.#stamps[shape][Math.min(phase, PHASES * PHASES - 1)];
    const red = palette[3 * shade];
    const green = palette[3 * shade + 1];
    const blue = palette[3 * shade + 2];
    for (let i = 0; i < stamp.length; i += 3) {
      const column = left + stamp[i];
      const row = top + stamp[i + 1];
      if (column < 0 || column >= width || row < 0 || row >= height) continue;
      const at = 4 * (row * width + column);
      const opacity = stamp[i + 2];
      if (opacity === 255 || data[at + 3] === 0) {
        data[at] = red;
        data[at + 1] = green;
        data[at + 2] = blue;
        data[at + 3] = opacity;
      } else {
        const total = opacity + (data[at + 3] * (255 - opacity)) / 255;
        const share = opacity / total;
        data[at] += (red - data[at]) * share;
        data[at + 1] += (green - data[at + 1]) * share;
        data[at + 2] += (blue - data[at + 2]) * share;
        data[at + 3] = total;
      }
    }
  }
}
