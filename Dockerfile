FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json tsconfig.json ./
RUN npm ci --include=dev --ignore-scripts
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts
RUN mkdir bin && ln -s ../dist/main.js bin/scrampool

FROM node:24-slim
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY --from=build /app/bin bin
ENV PATH=/app/bin:$PATH NODE_ENV=production SCRAMPOOL_LISTEN=*:6432 SCRAMPOOL_HTTP=*:9930
# The base image's user `node`, by number, so that Kubernetes can tell that it is not root.
USER 1000:1000
EXPOSE 6432 9930
# If you move the HTTP port, do it with SCRAMPOOL_HTTP, which this check follows.
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.SCRAMPOOL_HTTP.split(':').at(-1)}/healthz`).then((response) => process.exit(response.ok ? 0 : 1))"]
ENTRYPOINT ["scrampool"]
CMD ["run"]
