# Stands in for your NAS.
FROM debian:12-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends samba \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --no-create-home --shell /usr/sbin/nologin media
COPY smb.conf /etc/samba/smb.conf
CMD ["sh", "-c", "printf '%s\\n' \"$SAMBA_PASSWORD\" \"$SAMBA_PASSWORD\" | pdbedit -a -t -u media && exec smbd --foreground --no-process-group --debug-stdout </dev/null"]
