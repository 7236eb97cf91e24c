openapi: 3.1.0
info:
  title: plcgate
  version: "1"
  description: >
    Every route needs the role viewer unless it names another. Names in paths are percent-encoded.
    `x-any-route` has the answers that any route can also give. A later release may add fields to an answer.
    A message X (error, reason, warning, message, problem, demoted) has a fixed code in X_code. With
    `Accept-Language: zh-CN`, its translation is in X_local; see languages.md.
x-any-route:
  "400": { description: The path or the body cannot be read., content: { text/plain: {} } }
  "401": { $ref: "#/components/responses/Error", description: A login is needed. }
  "403": { $ref: "#/components/responses/Error", description: "The role is too low, or the request comes from another web site." }
  "408": { description: The request has taken too long. }
  "413": { description: The body is larger than 128 KiB., content: { text/plain: {} } }
  "429": { $ref: "#/components/responses/Error", description: Too many wrong passwords. }
security:
  - basic: []
paths:
  /healthz:
    get:
      summary: Whether the gateway is healthy
      description: A lost PLC or broker does not count. `degraded` means that the history file cannot be written.
      security: []
      responses:
        "200":
          description: It is running.
          content: { application/json: { schema: { required: [status], properties: { status: { enum: [ok, degraded] } } } } }
        "503":
          description: A part of the gateway has stopped or is stuck. The log says which.
          content: { application/json: { schema: { required: [status], properties: { status: { enum: [failing] } } } } }
  /metrics:
    get:
      summary: Figures for Prometheus, each with its help text
      responses:
        "200": { description: OpenMetrics text., content: { application/openmetrics-text: {} } }
  /locales/{language}:
    get:
      summary: The console's texts in one language, by their keys
      security: []
      parameters: [{ name: language, in: path, required: true, schema: { enum: [en, zh-CN] } }]
      responses:
        "200":
          description: The texts.
          content: { application/json: { schema: { type: object, additionalProperties: { type: string } } } }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/openapi.yaml:
    get:
      summary: This file
      security: []
      responses:
        "200": { description: This file., content: { application/yaml: {} } }
  /api/v1/login:
    post:
      summary: Start a console login
      description: >
        Sets a cookie that lasts until 12 hours after its last use. With the cookie, any request but a GET also
        needs the header `X-Requested-With`. Scripts use Basic authentication instead.
      security: []
      requestBody:
        content:
          application/json:
            schema:
              required: [user, password]
              properties: { user: { type: string }, password: { type: string } }
      responses:
        "200": { $ref: "#/components/responses/Caller" }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/logout:
    post:
      summary: End the console login
      security: []
      responses:
        "200": { $ref: "#/components/responses/Done" }
  /api/v1/me:
    get:
      summary: The caller's name and role
      responses:
        "200": { $ref: "#/components/responses/Caller" }
  /api/v1/setup:
    get:
      summary: Whether the first user is still to be made
      security: []
      responses:
        "200":
          description: "`has_link` says whether `run --setup` has a valid link in the log."
          content:
            application/json:
              schema: { required: [has_users, has_link], properties: { has_users: { type: boolean }, has_link: { type: boolean } } }
    post:
      summary: Make the first engineer, and start a console login
      description: A token that is wrong, used or expired gives 403. Of several callers at once, the others get 403 or 409.
      security: []
      requestBody:
        content:
          application/json:
            schema:
              required: [token, user, password]
              properties: { token: { type: string }, user: { type: string }, password: { type: string } }
      responses:
        "200": { $ref: "#/components/responses/Caller" }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/users:
    get:
      summary: The users and their roles (engineer)
      responses:
        "200":
          description: In the order of their names.
          content:
            application/json:
              schema:
                type: array
                items: { required: [name, role], properties: { name: { type: string }, role: { enum: [viewer, operator, engineer] } } }
        default: { $ref: "#/components/responses/Error" }
    post:
      summary: Add a user (engineer)
      description: A name that is taken gives 409.
      requestBody:
        content:
          application/json:
            schema:
              required: [name, role, password]
              properties: { name: { type: string }, role: { enum: [viewer, operator, engineer] }, password: { type: string } }
      responses:
        "200": { $ref: "#/components/responses/Done" }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/users/{name}:
    parameters: [{ name: name, in: path, required: true, schema: { type: string } }]
    patch:
      summary: Change a user's role, password, or both (engineer)
      description: A new password ends the user's logins. Changing the last engineer's role gives 409.
      requestBody:
        content:
          application/json:
            schema: { properties: { role: { enum: [viewer, operator, engineer] }, password: { type: string } } }
      responses:
        "200": { $ref: "#/components/responses/Done" }
        default: { $ref: "#/components/responses/Error" }
    delete:
      summary: Remove a user (engineer)
      description: The last engineer gives 409.
      responses:
        "200": { $ref: "#/components/responses/Done" }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/status:
    get:
      summary: Lines, history and services
      responses:
        "200":
          description: The gateway's state.
          content: { application/json: { schema: { $ref: "#/components/schemas/Status" } } }
  /api/v1/devices:
    get:
      summary: Every device, with its state and its first 500 blocks
      responses:
        "200":
          description: In the order of their names.
          content: { application/json: { schema: { type: array, items: { $ref: "#/components/schemas/Device" } } } }
  /api/v1/tags:
    get:
      summary: Tags with their current samples
      parameters:
        - { name: device, in: query, schema: { type: string } }
        - { name: search, in: query, schema: { type: string }, description: "Words in the name, address or description." }
        - name: name
          in: query
          schema: { type: array, items: { type: string } }
          description: Needs `device`, and may be repeated. Only these tags, in this order. Unknown tags are skipped.
        - { name: folder, in: query, schema: { type: string }, description: "Needs `device`. The tags whose names begin with this and a dot." }
        - name: sort
          in: query
          schema: { enum: [name, address, type, description, value, ts] }
          description: >
            In natural order, so t2 comes before t10. `name` goes by the device first. By `value`, numbers and bits come first,
            then texts, arrays and bad tags. Without `sort`, a device's tags are in the order of the config.
        - $ref: "#/components/parameters/Order"
        - { name: quality, in: query, schema: { enum: [good, bad] } }
        - { name: offset, in: query, schema: { type: integer, default: 0 } }
        - { name: limit, in: query, schema: { type: integer, default: 100000, maximum: 100000 } }
      responses:
        "200":
          description: One page.
          headers: { X-Total-Count: { description: Matches on all pages., schema: { type: integer } } }
          content: { application/json: { schema: { type: array, items: { $ref: "#/components/schemas/Tag" } } } }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/tag-folders:
    get:
      summary: The folders directly below a device or a folder
      description: Dots in the names of tags make folders.
      parameters:
        - { name: device, in: query, required: true, schema: { type: string } }
        - { name: folder, in: query, schema: { type: string }, description: Such as zone1.heater. }
      responses:
        "200":
          description: The first 1,000, in natural order.
          headers: { X-Total-Count: { description: The number of all matching folders., schema: { type: integer } } }
          content:
            application/json:
              schema:
                type: array
                items:
                  required: [name, tags, has_folders]
                  properties:
                    name: { type: string, description: Without the folders above it. }
                    tags: { type: integer, description: Including the tags of its subfolders. }
                    has_folders: { type: boolean }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/tags/{device}/{tag}:
    parameters: [{ $ref: "#/components/parameters/Device" }, { $ref: "#/components/parameters/Tag" }]
    get:
      summary: The current sample
      responses:
        "200":
          description: The sample.
          content: { application/json: { schema: { $ref: "#/components/schemas/Sample" } } }
        default: { $ref: "#/components/responses/Error" }
    put:
      summary: Write a value, and wait for the PLC's answer (operator)
      requestBody: &write
        content:
          application/json:
            schema:
              oneOf:
                - type: [boolean, number, string, array]
                - { type: object, required: [value], properties: { value: {}, id: { description: Comes back in the answer. } } }
      responses:
        "200": { $ref: "#/components/responses/Done" }
        "400": { $ref: "#/components/responses/Error", description: "Not sent: wrong type, or out of range." }
        "403": { $ref: "#/components/responses/Error", description: "Not sent: the tag is read-only, or the role too low." }
        "404": { $ref: "#/components/responses/Error", description: No such tag. }
        "502": { $ref: "#/components/responses/Error", description: The PLC refused it. }
        "503": { $ref: "#/components/responses/Error", description: "Not sent: the device is offline, in a program transfer or too busy." }
        "504": { $ref: "#/components/responses/Error", description: "Sent but not answered, so the PLC may have taken it." }
  /api/v1/tags/{device}/{tag}/check:
    parameters: [{ $ref: "#/components/parameters/Device" }, { $ref: "#/components/parameters/Tag" }]
    post:
      summary: Check a write's role, access, type, range and limits, without writing (operator)
      description: It does not need the PLC, and makes no event. It gives the same error as the write would.
      requestBody: *write
      responses:
        "200":
          description: The write would be taken.
          content:
            application/json:
              schema:
                required: [ok, value]
                properties:
                  ok: { const: true }
                  value: { description: "As it would read back, after rounding to the PLC's type and scale." }
                  id: {}
        default: { $ref: "#/components/responses/Error" }
  /api/v1/pages/{device}:
    parameters: [{ $ref: "#/components/parameters/Device" }]
    get:
      summary: The tags that are pinned to a machine's page
      responses:
        "200":
          description: The pinned tags, in order. A name stays even if its tag is missing from the config.
          headers: { ETag: { schema: { type: string }, description: For If-Match. } }
          content:
            application/json:
              schema:
                required: [tags, problem]
                properties:
                  tags: { $ref: "#/components/schemas/Pinned" }
                  problem: { type: [string, "null"], description: Why pages.json in the data folder cannot be used. }
        default: { $ref: "#/components/responses/Error" }
    put:
      summary: Replace the pinned tags (operator)
      description: A damaged pages.json is first kept under another name, and an event says so.
      parameters: [{ $ref: "#/components/parameters/IfMatch" }]
      requestBody:
        content: { application/json: { schema: { required: [tags], properties: { tags: { $ref: "#/components/schemas/Pinned" } } } } }
      responses:
        "200":
          description: Saved.
          headers: { ETag: { schema: { type: string }, description: For If-Match. } }
          content:
            application/json:
              schema: { required: [ok, tags], properties: { ok: { const: true }, tags: { $ref: "#/components/schemas/Pinned" } } }
        "409": { $ref: "#/components/responses/Error", description: "pages.json cannot be written, or is from a newer release." }
        "412": { $ref: "#/components/responses/Error", description: Somebody else has changed the page. }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/history/{device}/{tag}:
    get:
      summary: Stored samples, oldest first unless `order` is desc
      parameters:
        - $ref: "#/components/parameters/Device"
        - $ref: "#/components/parameters/Tag"
        - $ref: "#/components/parameters/From"
        - $ref: "#/components/parameters/To"
        - name: limit
          in: query
          schema: { type: integer }
          description: For JSON, 1,000 by default and at most 100,000 (fewer for long strings and arrays). CSV has no limit.
        - { name: format, in: query, schema: { enum: [json, csv], default: json } }
        - $ref: "#/components/parameters/Order"
        - name: bounds
          in: query
          schema: { type: boolean, default: false }
          description: >
            Adds a sample with the value at `from`, and that time. It is bad if the tag had no good value then.
            With `order=desc` it ends the last page, which can then have one more sample.
        - name: tz
          in: query
          schema: { type: string }
          description: An IANA zone such as Asia/Shanghai, for the answer's times, and for a `from` or `to` without an offset.
        - { name: bom, in: query, schema: { type: boolean, default: false }, description: CSV starts with a byte-order mark. }
      responses:
        "200":
          description: One page, or the whole range as CSV with the columns ts, value, quality and reason.
          content:
            application/json:
              schema:
                required: [samples, next]
                properties:
                  samples: { type: array, items: { $ref: "#/components/schemas/Sample" } }
                  next: { type: [string, "null"], description: "The `from` of the next page; with `order=desc`, its `to`." }
            text/csv: {}
        default: { $ref: "#/components/responses/Error" }
  /api/v1/trend/{device}/{tag}:
    get:
      summary: A time range with fewer points, for a chart; by default the last hour
      description: Each bucket keeps its first, lowest, highest and last point, and its first gap.
      parameters:
        - $ref: "#/components/parameters/Device"
        - $ref: "#/components/parameters/Tag"
        - $ref: "#/components/parameters/From"
        - $ref: "#/components/parameters/To"
        - { name: points, in: query, schema: { type: integer, default: 1000, maximum: 4000 }, description: Buckets. }
        - { name: element, in: query, schema: { type: integer }, description: "Of an array, counted from 0." }
      responses:
        "200":
          description: Times are milliseconds since 1970. A null value begins a gap.
          content:
            application/json:
              schema:
                required: [from, to, now, points]
                properties:
                  from: { type: integer }
                  to: { type: integer }
                  now: { type: integer }
                  points: { type: array, items: { type: array, minItems: 2, maxItems: 2, prefixItems: [{ type: integer }, { type: [number, "null"] }] } }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/report:
    get:
      summary: Figures of several tags by hour, shift or day; see reports.md
      parameters:
        - name: tag
          in: query
          required: true
          schema: { type: array, items: { type: string }, maxItems: 100 }
          description: Such as oven/temperature. It may be repeated.
        - { name: from, in: query, schema: { type: string }, description: Included. By default the midnight before `to`. }
        - { name: to, in: query, schema: { type: string }, description: Not included. By default now. }
        - { name: interval, in: query, schema: { type: string, default: 1h }, description: "Such as 15m, 8h or 1d, on the local clock." }
        - { name: shifts, in: query, schema: { type: string }, description: "In place of `interval`: start times such as 06:00,14:00,22:00." }
        - { name: tz, in: query, schema: { type: string, default: UTC }, description: "An IANA zone. With it, `from` and `to` may be local times." }
        - { name: format, in: query, schema: { enum: [json, csv, xlsx], default: json } }
        - { name: language, in: query, schema: { enum: [en, zh-CN], default: en }, description: Of the headings in CSV and xlsx. }
        - { name: bom, in: query, schema: { type: boolean }, description: CSV starts with a byte-order mark. By default only in Chinese. }
      responses:
        "200":
          description: A row for each interval; in CSV and xlsx, for each interval and tag.
          content:
            application/json:
              schema:
                required: [rows, units]
                properties:
                  rows:
                    type: array
                    items:
                      required: [from, to, tags]
                      properties:
                        from: { $ref: "#/components/schemas/Time" }
                        to: { $ref: "#/components/schemas/Time" }
                        tags: { type: object, additionalProperties: { $ref: "#/components/schemas/Figures" } }
                  units: { type: object, additionalProperties: { type: string }, description: Of the tags that have one. }
            text/csv: {}
            application/vnd.openxmlformats-officedocument.spreadsheetml.sheet: {}
        default: { $ref: "#/components/responses/Error" }
  /api/v1/events:
    get:
      summary: The event log, newest first
      parameters:
        - $ref: "#/components/parameters/From"
        - $ref: "#/components/parameters/To"
        - { name: kind, in: query, schema: { $ref: "#/components/schemas/EventKind" } }
        - { name: device, in: query, schema: { type: string } }
        - { name: search, in: query, schema: { type: string } }
        - { name: limit, in: query, schema: { type: integer, default: 200, maximum: 10000 }, description: CSV has no limit. }
        - { name: format, in: query, schema: { enum: [json, csv], default: json } }
        - { name: tz, in: query, schema: { type: string }, description: "An IANA zone, for the times in CSV, and for a `from` or `to` without an offset." }
        - { name: bom, in: query, schema: { type: boolean, default: false }, description: CSV starts with a byte-order mark. }
      responses:
        "200":
          description: >
            One page, which may be short, since one request searches at most 200,000 events.
            Or the whole range as CSV with the columns ts, kind, device, tag, user and message.
          headers: { X-Next: { description: "The `to` of the next page, if there is one.", schema: { type: string } } }
          content:
            application/json: { schema: { type: array, items: { $ref: "#/components/schemas/Event" } } }
            text/csv: {}
        default: { $ref: "#/components/responses/Error" }
  /api/v1/losses:
    get:
      summary: What was lost, over all runs; see history.md
      responses:
        "200":
          description: One entry for each reason, the most recent first.
          content:
            application/json:
              schema:
                required: [total, losses]
                properties:
                  total: { type: integer, description: The sum of all `samples`. }
                  losses: { type: array, items: { $ref: "#/components/schemas/Loss" } }
  /api/v1/alarms:
    get:
      summary: Alarms that are active or unacknowledged
      responses:
        "200":
          description: Active ones first, then by severity.
          content: { application/json: { schema: { type: array, items: { $ref: "#/components/schemas/Alarm" } } } }
  /api/v1/alarms/acknowledge:
    post:
      summary: Acknowledge an alarm (operator)
      requestBody:
        content: { application/json: { schema: { $ref: "#/components/schemas/AlarmId" } } }
      responses: &done
        "200": { $ref: "#/components/responses/Done" }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/alarms/acknowledge-all:
    post:
      summary: Acknowledge all alarms that the operator has seen (operator)
      requestBody:
        content:
          application/json:
            schema:
              required: [raised_until]
              properties:
                raised_until: { $ref: "#/components/schemas/Time", description: "The latest `raised` that was shown. Later alarms stay." }
                device: { type: [string, "null"], description: Only this device's. }
      responses:
        "200":
          description: Done.
          content: { application/json: { schema: { required: [ok, count], properties: { ok: { const: true }, count: { type: integer } } } } }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/relay:
    get:
      summary: Devices that can be relayed, and who holds them
      responses:
        "200":
          description: Those of this gateway, and at a hub those of its sites.
          content: { application/json: { schema: { type: array, items: { $ref: "#/components/schemas/Offer" } } } }
  /api/v1/relay/{id}:
    delete:
      summary: End a transfer (engineer)
      parameters: [{ name: id, in: path, required: true, schema: { type: string } }]
      responses: *done
  /api/v1/certificates:
    get:
      summary: The certificates of OPC UA clients (engineer)
      responses:
        "200":
          description: Trusted and rejected ones.
          content:
            application/json:
              schema:
                type: array
                items:
                  required: [thumbprint, subject, expires, trusted]
                  properties:
                    thumbprint: { type: string }
                    subject: { type: string }
                    expires: { type: [string, "null"], format: date }
                    trusted: { type: boolean }
  /api/v1/certificates/{thumbprint}:
    put:
      summary: Trust or reject a certificate (engineer)
      parameters: [{ name: thumbprint, in: path, required: true, schema: { type: string } }]
      requestBody:
        content: { application/json: { schema: { required: [trusted], properties: { trusted: { type: boolean } } } } }
      responses: *done
  /api/v1/backup:
    post:
      summary: Download a backup (engineer)
      description: The file holds keys, password hashes and passwords. So it needs the caller's own password again; a wrong one gives 403.
      requestBody:
        content: { application/json: { schema: { required: [password], properties: { password: { type: string } } } } }
      responses:
        "200": { description: The backup; see setup.md., content: { application/zip: {} } }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/restore:
    post:
      summary: Restore a backup of up to 64 MiB, and apply it (engineer)
      description: All of it is restored, or nothing. A backup without [http] or without an engineer gives 400.
      requestBody:
        content: { application/zip: {} }
      responses:
        "200":
          description: Restored.
          content:
            application/json:
              schema:
                required: [ok, copy, notes]
                properties:
                  ok: { const: true }
                  copy: { type: [string, "null"], description: "The path of a backup of the state before, if any file was replaced." }
                  notes: { type: array, items: { type: string }, description: Where the config differs from the backup's. }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/reload:
    post:
      summary: Read the config again (engineer)
      description: An invalid config gives 400 with its errors, and the running config stays.
      responses: *done
  /api/v1/config:
    get:
      summary: The devices' settings as the file has them, and the known models (engineer)
      responses:
        "200":
          description: The config's devices. Its ETag stands for the config with all its tag files.
          headers: &etag
            ETag: { schema: { type: string }, description: For If-Match. }
          content:
            application/json:
              schema:
                required: [path, read_only, models, protocols, devices]
                properties:
                  path: { type: string }
                  read_only: { type: [string, "null"], description: Why the file cannot be changed. }
                  models:
                    type: array
                    items:
                      required: [name, title, family, protocols, default_protocols]
                      properties:
                        name: { type: string }
                        title: { type: string }
                        family: { type: string }
                        protocols: { type: array, items: { type: string } }
                        default_protocols: { type: object, description: "By how `connect` begins; the empty text stands for a serial port." }
                  protocols:
                    type: array
                    items:
                      required: [name, is_serial, is_tunnelled, keys]
                      properties:
                        name: { type: string }
                        is_serial: { type: boolean }
                        is_tunnelled: { type: boolean, description: The relay reaches it through a TCP tunnel. }
                        keys:
                          type: array
                          description: The protocol's own keys.
                          items:
                            required: [name, label, default, type, choices]
                            properties:
                              name: { type: string }
                              label: { type: string }
                              default: {}
                              type: { enum: [flag, integer, text] }
                              choices: { type: [array, "null"], items: { type: string } }
                  devices:
                    type: array
                    items:
                      required: [name, settings, tags, tags_file, tags_files, etag, tags_file_etag]
                      properties:
                        name: { type: string }
                        settings: { $ref: "#/components/schemas/Keys" }
                        tags: { type: integer }
                        tags_file: { type: [string, "null"], description: The first of tags_files. }
                        tags_files: { type: array, items: { type: string } }
                        etag: { type: string, description: The device's ETag. }
                        tags_file_etag: { type: string, description: The ETag of all its tag files; also if it has none. }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/config/test-read:
    post:
      summary: Read a tag that is not saved yet (engineer)
      requestBody:
        content:
          application/json:
            schema:
              required: [device, tag]
              properties:
                device: { type: string }
                settings: { $ref: "#/components/schemas/Keys", description: Device settings that are not saved yet. }
                tag: { $ref: "#/components/schemas/Keys" }
                raw: { type: boolean, description: "Answer with 200 and the words, even if they are invalid for the tag's type." }
      responses:
        "200":
          description: The value, and the first 16 words that hold it.
          content:
            application/json:
              schema:
                required: [ok, value, type, words]
                properties:
                  ok: { type: boolean, description: False only with `raw`. }
                  value: {}
                  problem: { type: string, description: Why the words are invalid for the type. }
                  type: { type: string }
                  words:
                    type: array
                    items:
                      properties:
                        decimal: { type: integer }
                        signed: { type: integer }
                        hex: { type: string }
                        bcd: { type: [integer, "null"] }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/config/ports:
    get:
      summary: The machine's serial ports, stable names first (engineer)
      responses:
        "200":
          description: The ports, and the values of a probe's `family`.
          content:
            application/json:
              schema:
                properties:
                  families: { type: array, items: { type: string } }
                  ports:
                    type: array
                    items:
                      properties:
                        path: { type: string }
                        target: { type: [string, "null"], description: The port that a stable name stands for. }
                        used_by: { type: array, items: { type: string }, description: Devices. }
                        line:
                          type: [object, "null"]
                          description: The keys that another station on this line needs.
                          properties: { connect: { type: string }, serial: { type: [string, "null"] } }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/config/probe:
    get:
      summary: The probe that is running, or else the last one (engineer)
      responses: &probe
        "200":
          description: The probe.
          content:
            application/json:
              schema:
                properties:
                  probe:
                    type: [object, "null"]
                    properties:
                      id: { type: integer }
                      user: { type: string }
                      connect: { type: string }
                      state: { enum: [running, done, cancelled, timed_out] }
                      step: { properties: { number: { type: integer }, of: { type: integer }, more_stations: { type: boolean } } }
                      trying: { type: object, additionalProperties: { type: string }, description: The keys of the attempt. }
                      found:
                        type: array
                        items:
                          properties:
                            protocol: { type: string }
                            identity: { type: [string, "null"] }
                            mode: { type: [string, "null"] }
                            models: { type: array, items: { type: string }, description: The models that give this answer. }
                            settings: { $ref: "#/components/schemas/Keys" }
                      failures:
                        type: array
                        items:
                          properties:
                            kind: { enum: [invalid, unreachable, refused, closed, silent] }
                            problem: { type: string }
        default: { $ref: "#/components/responses/Error" }
    post:
      summary: Start a probe, which only reads (engineer)
      description: Gives 409 while another one runs, or if a device uses the port or address.
      requestBody:
        content:
          application/json:
            schema:
              required: [connect]
              properties:
                connect: { type: string }
                family: { type: string }
                serial: { type: string }
                station: { type: integer }
                timeout_ms: { type: integer, minimum: 10, maximum: 5000, default: 120 }
      responses: *probe
    delete:
      summary: Stop the probe; the answer comes once its port is closed (engineer)
      parameters: [{ name: id, in: query, schema: { type: integer }, description: Stop only this probe. }]
      responses: *probe
  /api/v1/config/mqtt:
    get:
      summary: The keys of `[mqtt]` that the console sets, without secrets (engineer)
      responses: &service
        "200":
          description: The settings.
          headers: *etag
          content:
            application/json:
              schema:
                properties:
                  settings: { $ref: "#/components/schemas/Keys" }
                  has_password: { type: boolean }
                  from_environment: { type: array, items: { type: string }, description: Keys that cannot be set here. }
        default: { $ref: "#/components/responses/Error" }
    patch:
      summary: Change keys of `[mqtt]` (engineer)
      parameters: [{ $ref: "#/components/parameters/IfMatch" }]
      requestBody: &changes
        description: The keys to change. Null removes one, and all others stay. See commissioning.md.
        content: { application/json: { schema: { $ref: "#/components/schemas/Keys" } } }
      responses: &changed
        "200": { $ref: "#/components/responses/Done", description: Saved and applied. }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/config/mqtt/test:
    post:
      summary: Log in to each broker with these changes, without saving or publishing (engineer)
      requestBody: *changes
      responses:
        "200":
          description: How it went.
          content:
            application/json:
              schema:
                properties:
                  ok: { type: boolean }
                  brokers:
                    type: array
                    items:
                      properties:
                        broker: { type: string }
                        ok: { type: boolean }
                        outcome: { enum: [accepted, connected, unreachable, refused, not_mqtt] }
                        problem: { type: [string, "null"] }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/config/opcua:
    get:
      summary: The keys of `[opcua]` that the console sets (engineer)
      responses: *service
    patch:
      summary: Change keys of `[opcua]` (engineer)
      parameters: [{ $ref: "#/components/parameters/IfMatch" }]
      requestBody: *changes
      responses: *changed
  /api/v1/config/opcua/test:
    post:
      summary: Whether the port could be opened with these changes, without saving (engineer)
      requestBody: *changes
      responses:
        "200":
          description: How it went.
          content:
            application/json:
              schema:
                properties:
                  ok: { type: boolean }
                  outcome: { enum: [open, in_use, not_own_address, not_allowed, failed] }
                  problem: { type: [string, "null"] }
                  local_only: { type: boolean }
                  urls: { type: array, items: { type: string } }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/config/opcua/clients:
    get:
      summary: The OPC UA server's URLs, its clients, and its last 20 different refusals (engineer)
      responses:
        "200":
          description: All are empty while the server is off.
          content:
            application/json:
              schema:
                properties:
                  urls: { type: array, items: { type: string } }
                  connected:
                    type: array
                    items:
                      properties:
                        address: { type: [string, "null"] }
                        application: { type: string }
                        user: { type: string }
                        has_certificate: { type: boolean }
                  refused:
                    type: array
                    items:
                      properties:
                        address: { type: string }
                        ts: { $ref: "#/components/schemas/Time" }
                        count: { type: integer }
                        status: { type: string }
                        reason: { type: string }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/config/devices/{device}:
    parameters: [{ $ref: "#/components/parameters/Device" }]
    get:
      summary: A device's keys as they are written, without its tags and tag file (engineer)
      responses: &written
        "200":
          description: The keys.
          headers: *etag
          content: { application/json: { schema: { $ref: "#/components/schemas/Keys" } } }
        default: { $ref: "#/components/responses/Error" }
    put:
      summary: Add or change a device (engineer)
      parameters: [{ $ref: "#/components/parameters/IfMatch" }, { $ref: "#/components/parameters/AddOnly" }]
      requestBody: &keys
        content: { application/json: { schema: { $ref: "#/components/schemas/Keys" } } }
      responses: &saved
        "200": { $ref: "#/components/responses/Done", description: Saved and applied. }
        "409": &conflict
          $ref: "#/components/responses/Error"
          description: A file cannot be written, or was changed by hand during the edit.
        "412": &stale { $ref: "#/components/responses/Error", description: If-Match or If-None-Match does not hold. }
        default: { $ref: "#/components/responses/Error" }
    delete:
      summary: Remove a device (engineer)
      parameters: [{ $ref: "#/components/parameters/IfMatch" }]
      responses: *saved
  /api/v1/config/devices/{device}/tags/{tag}:
    parameters: [{ $ref: "#/components/parameters/Device" }, { $ref: "#/components/parameters/Tag" }]
    get:
      summary: A tag's keys as they are written (engineer)
      responses: *written
    put:
      summary: Add or change a tag (engineer)
      parameters: [{ $ref: "#/components/parameters/IfMatch" }, { $ref: "#/components/parameters/AddOnly" }]
      requestBody: *keys
      responses: *saved
    delete:
      summary: Remove a tag (engineer)
      parameters: [{ $ref: "#/components/parameters/IfMatch" }]
      responses: *saved
  /api/v1/config/devices/{device}/tag-file:
    parameters: [{ $ref: "#/components/parameters/Device" }]
    get:
      summary: All of a device's tags, as a tag file (engineer)
      responses:
        "200":
          description: UTF-8 with a byte-order mark. The ETag is that of the device's tag files.
          headers: *etag
          content: { text/csv: {} }
        default: { $ref: "#/components/responses/Error" }
    put:
      summary: Replace or extend a device's tag files with anything that `plcgate import` reads, up to 16 MiB (engineer)
      parameters:
        - $ref: "#/components/parameters/IfMatch"
        - $ref: "#/components/parameters/AddOnly"
        - { name: encoding, in: query, schema: { type: string } }
        - { name: decimal, in: query, schema: { enum: [".", ","] } }
        - { name: db, in: query, schema: { type: string }, description: "The number of a DB source's block, or several as Kiln=10,Oven=11." }
        - { name: connection, in: query, schema: { type: string }, description: The PLC to take from an export that covers several. }
        - { name: skip_bad_rows, in: query, schema: { type: boolean, default: false } }
        - { name: merge, in: query, schema: { type: boolean, default: false }, description: Add and change tags; remove none. }
        - { name: read_only, in: query, schema: { type: boolean, default: false }, description: Take every tag read-only. }
        - { name: dry_run, in: query, schema: { type: boolean, default: false }, description: Check and report; change nothing. }
      requestBody:
        content: { application/octet-stream: {} }
      responses:
        "200":
          description: Saved and applied, unless it is a dry run. See tag-upload.md.
          content:
            application/json:
              schema:
                required: [ok, dry_run, tags, writable, total, added, changed, removed, skipped_count, skipped, notes, etag]
                properties:
                  ok: { const: true }
                  dry_run: { type: boolean }
                  refusal: { type: [string, "null"], description: Why the upload of a dry run would be refused. }
                  tags: { type: integer, description: The rows that are taken. }
                  writable: { type: integer, description: How many of those can be written. }
                  total: { type: integer, description: The device's tags afterwards. }
                  added: { type: integer }
                  changed: { type: integer }
                  removed: { type: integer }
                  newly_writable: { type: integer, description: "Writable, and new, read-only before, or at another address or type." }
                  limits_loosened: { type: integer, description: "A min or max is removed or widened, or has another scale." }
                  lists:
                    description: The first 200 tags for each of the five counts above, under its name.
                    additionalProperties: { type: array, items: { properties: { name: { type: string }, detail: { type: string } } } }
                  copy: { type: [string, "null"], description: "The copy of the old tags, from the config's folder." }
                  skipped_count: { type: integer }
                  skipped: { type: array, items: { type: string }, description: The first 10000 skipped rows. A last entry counts the rest. }
                  notes: { type: array, items: { type: string } }
                  etag: { type: string, description: "The new ETag of the tag files. After a dry run, that of the whole config, for If-Match." }
        "409": *conflict
        "412": *stale
        "413": { $ref: "#/components/responses/Error", description: The upload is larger than 16 MiB. }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/config/devices/{device}/tag-copies:
    get:
      summary: The copies of the tags that uploads have replaced, newest first (engineer)
      parameters: [{ $ref: "#/components/parameters/Device" }]
      responses:
        "200":
          description: The copies.
          content:
            application/json:
              schema:
                type: array
                items: { required: [number, name, saved], properties: { number: { type: integer }, name: { type: string }, saved: { type: [string, "null"], format: date-time } } }
        default: { $ref: "#/components/responses/Error" }
  /api/v1/config/devices/{device}/tag-copies/{number}:
    get:
      summary: One copy, which an upload takes (engineer)
      parameters: [{ $ref: "#/components/parameters/Device" }, { name: number, in: path, required: true, schema: { type: integer } }]
      responses:
        "200": { description: A tag file., content: { text/csv: {} } }
        default: { $ref: "#/components/responses/Error" }
components:
  securitySchemes:
    basic: { type: http, scheme: basic }
  parameters:
    Device: { name: device, in: path, required: true, schema: { type: string } }
    Tag: { name: tag, in: path, required: true, schema: { type: string } }
    From: { name: from, in: query, schema: { type: string }, description: "An RFC 3339 time, included, or a page's token." }
    To: { name: to, in: query, schema: { type: string }, description: "An RFC 3339 time, included, or a page's token." }
    Order: { name: order, in: query, schema: { enum: [asc, desc], default: asc } }
    IfMatch:
      name: If-Match
      in: header
      schema: { type: string }
      description: An ETag of this resource, or of /api/v1/config. Gives 412 if that has changed or is gone.
    AddOnly: { name: If-None-Match, in: header, schema: { const: "*" }, description: Gives 412 if the name is taken. }
  responses:
    Done:
      description: Done.
      content: { application/json: { schema: { required: [ok], properties: { ok: { const: true }, id: {} } } } }
    Error:
      description: Not done.
      content: { application/json: { schema: { required: [ok, error], properties: { ok: { const: false }, error: { type: string }, id: {} } } } }
    Caller:
      description: Who is asking.
      content:
        application/json:
          schema: { required: [user, role], properties: { user: { type: string }, role: { enum: [viewer, operator, engineer] } } }
  schemas:
    Time: { type: string, format: date-time }
    Keys: { type: object, description: The config's keys for a device or a tag; see configuration.md. }
    Pinned: { type: array, items: { type: string }, maxItems: 200, uniqueItems: true }
    Sample:
      required: [value, quality, ts]
      properties:
        value: { type: [boolean, number, string, array, "null"] }
        quality: { enum: [good, bad] }
        ts: { $ref: "#/components/schemas/Time" }
        reason: { type: string, description: Only when bad. }
    Tag:
      allOf: [{ $ref: "#/components/schemas/Sample" }]
      required: [device, name, address, type, scan, access, unit, description, min, max, history, alarm]
      properties:
        device: { type: string }
        name: { type: string }
        address: { type: string }
        type: { type: string }
        scan: { type: string }
        access: { enum: [ro, rw, wo] }
        unit: { type: [string, "null"] }
        description: { type: [string, "null"] }
        min: { type: [number, "null"] }
        max: { type: [number, "null"] }
        history: { type: boolean }
        alarm:
          type: [object, "null"]
          required: [low_low, low, high, high_high, when]
          properties:
            low_low: { type: [number, "null"] }
            low: { type: [number, "null"] }
            high: { type: [number, "null"] }
            high_high: { type: [number, "null"] }
            when: { type: [boolean, "null"], description: The state in which a bit is in alarm. }
    Figures:
      description: With no good time, all but `good` are null. Bits count as 0 and 1. A text has no min, max or mean.
      required: [min, max, mean, first, last, good]
      properties:
        min: { type: [number, "null"] }
        max: { type: [number, "null"] }
        mean: { type: [number, "null"], description: Weighted by time over the good part. }
        first: { type: [number, string, "null"] }
        last: { type: [number, string, "null"] }
        good: { type: number, minimum: 0, maximum: 1, description: The good part's share of the interval. }
    Counters:
      type: object
      required: [sent, answered, timed_out, damaged, retried, connects, scans, scans_failed]
      additionalProperties: { type: integer }
    Status:
      required: [name, version, started, now, start_page, lines, history, mqtt, opcua]
      properties:
        name: { type: string }
        version: { type: string }
        started: { $ref: "#/components/schemas/Time" }
        now: { $ref: "#/components/schemas/Time" }
        start_page: { type: [string, "null"], description: The device on whose page the console opens. }
        lines:
          type: array
          items:
            required: [name, load, slowdown, counters]
            properties:
              name: { type: string }
              load: { type: number, description: The part of the time in which the line is busy. }
              slowdown: { type: [number, "null"], description: How many times longer the scans take, if the line is overloaded. }
              counters: { $ref: "#/components/schemas/Counters" }
        history:
          required: [stored_bytes, max_bytes, oldest, backlog, lost_samples, problem]
          properties:
            stored_bytes: { type: integer }
            max_bytes: { type: integer }
            oldest: { type: [string, "null"], format: date-time }
            backlog: { type: [integer, "null"], description: Scans and events that the broker has not acknowledged. }
            lost_samples: { type: integer, description: The `total` of /api/v1/losses. }
            problem: { type: [string, "null"] }
        mqtt:
          type: [object, "null"]
          required: [broker, connected, problem, slowed_to, left_out]
          properties:
            broker: { type: string }
            connected: { type: boolean }
            problem: { type: [string, "null"] }
            slowed_to: { type: [number, "null"], description: "Publishes a second, while the broker forces a lower rate." }
            left_out: { type: integer, description: Messages that the broker did not take since the start. }
        opcua:
          type: [object, "null"]
          required: [listen, allow_insecure]
          properties: { listen: { type: string }, allow_insecure: { type: boolean } }
    Device:
      required: [name, model, connect, serial, line, state, reason, identity, mode, warning, tags, bad_tags, counters, blocks]
      properties:
        name: { type: string }
        model: { type: string }
        connect: { type: string }
        serial: { type: [string, "null"] }
        line: { type: string }
        state: { enum: [connecting, online, offline, programming] }
        reason: { type: [string, "null"] }
        identity: { type: [string, "null"], description: What the PLC says it is. }
        mode: { type: [string, "null"] }
        warning: { type: [string, "null"] }
        tags: { type: integer }
        bad_tags: { type: integer }
        counters: { $ref: "#/components/schemas/Counters" }
        blocks:
          type: array
          items:
            required: [range, scan, tags, demoted, period_ms, max_age_ms, counters]
            properties:
              range: { type: string }
              scan: { type: string }
              tags: { type: integer }
              demoted: { type: [string, "null"], description: The reason. }
              period_ms: { type: [number, "null"], description: As measured. }
              max_age_ms: { type: [number, "null"], description: How long the values stay good without a read. }
              counters: { $ref: "#/components/schemas/Counters" }
    EventKind: { enum: [alarm, write, device, relay, config, data_loss, clock] }
    Event:
      description: Each kind adds fields of its own; see mqtt.md. A stored event keeps the fields of the release that stored it.
      additionalProperties: true
      required: [ts, kind, message]
      properties:
        ts: { $ref: "#/components/schemas/Time" }
        kind: { $ref: "#/components/schemas/EventKind" }
        device: { type: string }
        tag: { type: string }
        message: { type: string }
        state: { type: string }
        reason: { type: string }
        user: { type: string }
        via: { enum: [opcua, mqtt, http] }
        ok: { type: boolean }
        outcome: { enum: [done, refused, unknown] }
        error: { type: string }
        severity: { type: integer }
        raised: { $ref: "#/components/schemas/Time" }
        samples: { type: integer }
        step_ms: { type: integer }
    Loss:
      required: [reason, samples, times, uncounted, first, last]
      properties:
        reason: { type: string }
        samples: { type: integer }
        times: { type: integer, description: How often it happened. }
        uncounted: { type: integer, description: How many of those times the number of samples was not known. }
        first: { $ref: "#/components/schemas/Time" }
        last: { $ref: "#/components/schemas/Time" }
    AlarmId:
      required: [device, level]
      properties:
        device: { type: string }
        tag: { type: [string, "null"], description: Null for a device's offline alarm. }
        level: { enum: [low_low, low, high, high_high, boolean, offline] }
    Alarm:
      allOf: [{ $ref: "#/components/schemas/AlarmId" }]
      required: [tag, severity, message, value, raised, active, acknowledged, acknowledged_by]
      properties:
        severity: { type: integer, minimum: 1, maximum: 1000 }
        message: { type: string }
        value: { description: At the last raise or clear. }
        raised: { $ref: "#/components/schemas/Time" }
        active: { type: boolean }
        acknowledged: { type: boolean }
        acknowledged_by: { type: [string, "null"] }
        comment:
          description: The last one, if an OPC UA client has given any.
          required: [user, text]
          properties: { user: { type: string }, text: { type: string } }
        last_change:
          description: Absent if nothing has happened since the raise.
          required: [state, number, ts]
          properties:
            state: { enum: [cleared, acknowledged, commented] }
            number: { type: integer }
            ts: { $ref: "#/components/schemas/Time" }
    Offer:
      required: [id, device, model, site, online, holder]
      properties:
        id: { type: string }
        device: { type: string }
        model: { type: string }
        site: { type: [string, "null"] }
        online: { type: boolean }
        holder:
          type: [object, "null"]
          required: [user, since]
          properties: { user: { type: string }, since: { $ref: "#/components/schemas/Time" } }
