"""A real browser, which is steered over the DevTools protocol on a pipe."""

import itertools
import json
import os
import shutil
import subprocess
from contextlib import contextmanager

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *(
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ),
    *("--remote-debugging-pipe", "--window-size=1280,900"),
]


class Browser:
    def __init__(self, process):
        self.process, self.numbers, self.events, self.unread = process, itertools.count(1), [], b""
        self.session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.unread:
            data = self.process.stdout.read1()
            assert data, "the browser has gone"
            self.unread += data
        text, _, self.unread = self.unread.partition(b"\0")
        self.events.append(json.loads(text))
        return self.events[-1]

    def call(self, method, **params):
        request = {"id": next(self.numbers), "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(request).encode() + b"\0")
        self.process.stdin.flush()
        while (answer := self.receive()).get("id") != request["id"]:
            pass
        return answer["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def open(self, path):
        """With a new address each time, since a page that is loaded again keeps the reader's choices."""
        self.events.clear()
        self.call("Page.navigate", url=f"{path.as_uri()}?{next(self.numbers)}")
        while not self.seen("Page.loadEventFired"):
            self.receive()
        self.settle()

    def settle(self):
        """Wait for the computation graphs, whose data are unpacked in the background."""
        self.value(
            "Promise.all([...document.querySelectorAll('computation-graph')].map((graph) => graph.ready))"
        )

    def value(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer["result"]
        return answer["result"].get("value")

    def click(self, selector, text):
        """Press the mouse on the first visible element that holds this text."""
        x, y = self.value(f"""{{
            const found = [...document.querySelectorAll({json.dumps(selector)})]
                .find((element) => element.textContent.includes({json.dumps(text)}));
            found.scrollIntoView({{block: "center", inline: "center"}});
            const box = found.getBoundingClientRect();
            [box.x + box.width / 2, box.y + box.height / 2];
        }}""")
        self.press(x, y)

    def press(self, x, y):
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1)
        self.settle()

    def key(self, key):
        code = {"End": 35}.get(key, 0)  # the browser's own controls go by the code
        for kind in ("keyDown", "keyUp"):
            self.call("Input.dispatchKeyEvent", type=kind, key=key, windowsVirtualKeyCode=code)

    def text(self, selector):
        return self.value(f"document.querySelector({json.dumps(selector)})?.textContent")

    def choose(self, units):
        self.value(f"units.value = '{units}'; units.dispatchEvent(new Event('change', {{bubbles: true}}))")

    def resize(self, width):
        self.call(
            "Emulation.setDeviceMetricsOverride", width=width, height=900, deviceScaleFactor=1, mobile=False
        )
        self.value("window.dispatchEvent(new Event('resize'))")
        self.value("for (const graph of document.querySelectorAll('computation-graph')) graph.resized()")

    def troubles(self):
        """Errors of the script, complaints of the browser, and requests for anything but the page itself."""
        urls = [request["request"]["url"] for request in self.seen("Network.requestWillBeSent")]
        others = [url for url in urls[1:] if not url.startswith("data:")]
        return self.seen("Runtime.exceptionThrown") + self.seen("Log.entryAdded") + others


@contextmanager
def started(profile):
    if CHROMIUM is None or os.name != "posix":
        pytest.skip("no Chromium")
    flags = [*FLAGS, f"--user-data-dir={profile}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)  # Chromium does not start as root without it
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", CHROMIUM, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()
