// A page that is opened from the disk may not start a worker, and the search needs one. A hidden frame stands in for it.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = Object.assign(document.createElement("iframe"), { hidden: true });
      const inside = document.body.appendChild(frame).contentWindow;
      const deliver = (target, data) => target.dispatchEvent(new MessageEvent("message", { data }));
      const script = Object.assign(document.createElement("script"), { src: new URL(url, location.href) });
      const loaded = new Promise((resolve) => (script.onload = resolve));
      inside.postMessage = (data) => deliver(this, data);
      inside.document.body.appendChild(script);
      this.postMessage = (data) => loaded.then(() => deliver(inside, data));
      this.terminate = () => frame.remove();
    }
  };
}
