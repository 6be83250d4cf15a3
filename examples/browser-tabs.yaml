# One paid upstream connection, shared by any number of browser tabs. The API key stays here.
#
#   export GOLD_KEY=...
#   relay run -c examples/browser-tabs.yaml
#   python -m http.server 8000 --bind 127.0.0.1 -d examples
#
# Then open http://localhost:8000/browser-tabs.html. To serve the internet, put a proxy in front
# that forwards /prices alone: see docs/http.md.

http:
  listen: 127.0.0.1:8787
  allow_origins: [http://localhost:8000]    # where the page comes from

sources:
  gold:
    type: goldprice
    api_key: ${GOLD_KEY}
    symbols: [XAU-USD-SPOT, XAG-USD-SPOT]

sinks:
  tabs:
    type: sse
    path: /prices
    body: {symbol: "{key}", price: "{data.price}", time: "{time}"}    # all that a browser gets
    max_clients: 1000
