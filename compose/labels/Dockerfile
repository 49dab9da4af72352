# Both programs are static, so these images need no registry. ./prepare builds the programs.
FROM scratch AS app
COPY bin/app /bin/
EXPOSE 8080
USER 10001
ENTRYPOINT ["/bin/app"]

FROM scratch AS ballast
COPY bin/ballast /bin/
ENV BALLAST_DATA_DIR=/data
ENTRYPOINT ["/bin/ballast"]
