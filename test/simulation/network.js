/** Connections that behave as TCP does: in order, and held up rather than thinned out by a fault. */
export class SimulatedNetwork {
  /** Holds `"from>to"`. */
  blocked = new Set();
  slowestMs = 5;
  #listeners = new Map();

  constructor(scheduler, random) {
    Object.assign(this, { scheduler, random });
  }

  /** The `Network` of one process. */
  attach(life) {
    return {
      accept: (onLink) => this.#listeners.set(life.name, { life, onLink }),
      dial: (address) =>
        new Promise((resolve, reject) => {
          const to = address.split(':')[0];
          life.clock.after(this.random.between(1, 2 * this.slowestMs), () => {
            const listener = this.#listeners.get(to);
            if (this.blocked.has(`${life.name}>${to}`) || this.blocked.has(`${to}>${life.name}`)) {
              return life.clock.after(this.random.pick([0, 5000]), () => reject(new Error('unreachable')));
            }
            if (!listener?.life.alive) return reject(new Error('refused'));
            const [near, far] = [this.#end(life, to), this.#end(listener.life, life.name)];
            [near.other, far.other] = [far, near];
            listener.onLink(far);
            resolve(near);
          });
        }),
    };
  }

  #end(life, remoteHost) {
    const queue = [];
    const pump = () => {
      if (end.other.closed || !end.other.life.alive) return 'settled';
      if (this.blocked.has(`${life.name}>${remoteHost}`) || end.other.life.paused) {
        this.scheduler.after(200, pump);
        return 'settled';
      }
      const text = queue.shift();
      if (queue.length > 0) this.scheduler.after(this.random.between(0, 2), pump);
      if (text === null) return end.other.listener.closed('the connection closed');
      const { bytes, ...message } = JSON.parse(text);
      end.other.listener.activity();
      end.other.listener.message({ ...message, bytes: Buffer.from(bytes ?? '', 'hex') });
    };
    const enqueue = (text) =>
      queue.push(text) === 1 && this.scheduler.after(this.random.between(1, this.slowestMs), pump);
    const end = {
      life,
      remoteHost,
      listen: (listener) => (end.listener = listener),
      send: (message) =>
        life.alive &&
        !end.closed &&
        enqueue(JSON.stringify({ ...message, bytes: message.bytes?.toString('hex') })),
      close() {
        if (!end.closed && life.alive) enqueue(null);
        end.closed = true;
      },
      reset: () => !end.closed && enqueue(null),
    };
    life.links.push(end);
    return end;
  }
}
