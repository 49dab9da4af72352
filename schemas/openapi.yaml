openapi: 3.1.0
info:
  title: Ballast
  version: '1'
  description: >-
    Changes what a fleet of load balancers serves. With authentication on, a call that changes anything needs a key, and
    reads can be closed too. Baragon's routes for cloud providers answer 501.
servers:
  - url: /
  - url: /baragon/v2
security: [{}, authkey: [], bearer: []]

paths:
  /request:
    post:
      operationId: postRequest
      summary: Store a request
      parameters:
        - name: ifDefinition
          in: query
          description: Refuses the request unless, at its turn, the service exists (any), does not (none), or has the definition with this tag
          schema: {type: string}
        - $ref: '#/components/parameters/wait'
      requestBody: {required: true, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Request'}}}}
      responses:
        '200': {$ref: '#/components/responses/Response'}
        '400': {$ref: '#/components/responses/Problem'}
        '413': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
    get:
      operationId: getQueue
      summary: List the unfinished requests, oldest first
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/Queued'}}}}}
        default: {$ref: '#/components/responses/Problem'}
  /request/{id}:
    parameters: [$ref: '#/components/parameters/id']
    get:
      operationId: getRequest
      summary: Read where a request stands
      parameters:
        - $ref: '#/components/parameters/wait'
      responses:
        '200': {$ref: '#/components/responses/Response'}
        '404': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
    delete:
      operationId: cancelRequest
      summary: Cancel a request
      parameters:
        - $ref: '#/components/parameters/wait'
      responses:
        '200': {$ref: '#/components/responses/Response'}
        default: {$ref: '#/components/responses/Problem'}
  /request/promote/{id}:
    parameters: [$ref: '#/components/parameters/id']
    post:
      operationId: promoteRequest
      summary: Skip the rest of a request's rollout
      parameters:
        - $ref: '#/components/parameters/wait'
      responses:
        '200': {$ref: '#/components/responses/Response'}
        '404': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /request/history/{serviceId}:
    parameters: [$ref: '#/components/parameters/serviceId']
    get:
      operationId: getHistory
      summary: List a service's unfinished requests, then its last 1,000 finished ones
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/Response'}}}}}
        default: {$ref: '#/components/responses/Problem'}
  /request/upstreams/{serviceId}:
    parameters: [$ref: '#/components/parameters/serviceId']
    put:
      operationId: addUpstream
      summary: Add one upstream to a service
      parameters:
        - {name: upstream, in: query, required: true, description: 'host:port, or the pipe form', schema: {type: string}}
        - $ref: '#/components/parameters/wait'
      responses:
        '200': {$ref: '#/components/responses/Response'}
        '400': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
    delete:
      operationId: removeUpstream
      summary: Remove one upstream from a service
      parameters:
        - {name: upstream, in: query, required: true, description: 'host:port, or the pipe form', schema: {type: string}}
        - $ref: '#/components/parameters/wait'
      responses:
        '200': {$ref: '#/components/responses/Response'}
        '400': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
    post:
      operationId: replaceUpstreams
      summary: Replace a service's upstreams
      parameters:
        - $ref: '#/components/parameters/wait'
      requestBody: {required: true, content: {application/json: {schema: {type: array, items: {anyOf: [{$ref: 'ballast.schema.json#/$defs/Upstream'}, {type: string}]}}}}}
      responses:
        '200': {$ref: '#/components/responses/Response'}
        '400': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /request/upstream:
    delete:
      operationId: removeHost
      summary: Remove a host's upstreams from every service
      parameters:
        - {name: host, in: query, required: true, description: 'a host, with no port', schema: {type: string}}
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/Response'}}}}}
        '400': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /plan:
    post:
      operationId: postPlan
      summary: Show what a request would change, and change nothing
      description: The body is a request, which may leave out its id.
      requestBody: {required: true, content: {application/json: {schema: {type: object}}}}
      responses:
        '200': {description: OK, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Plan'}}}}
        '400': {$ref: '#/components/responses/Problem'}
        '413': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /state:
    get:
      operationId: getStates
      summary: List every service
      parameters:
        - {name: If-None-Match, in: header, schema: {type: string}}
      responses:
        '200':
          description: OK
          headers: {ETag: {description: A number that rises with each commit, schema: {type: string}}}
          content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/ServiceState'}}}}
        '304': {description: The state has not changed}
        default: {$ref: '#/components/responses/Problem'}
  /state/{serviceId}:
    parameters: [$ref: '#/components/parameters/serviceId']
    get:
      operationId: getState
      summary: Read a service
      responses:
        '200':
          description: OK
          headers: {Ballast-Definition: {description: 'The tag of the definition, for ifDefinition', schema: {type: string}}}
          content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/ServiceState'}}}
        '404': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
    delete:
      operationId: deleteService
      summary: Delete a service
      parameters:
        - {name: noValidate, in: query, description: 'skips the configuration check', schema: {type: boolean}}
        - {name: noReload, in: query, description: 'leaves the reload to a later request', schema: {type: boolean}}
        - $ref: '#/components/parameters/wait'
      responses:
        '200': {$ref: '#/components/responses/Response'}
        default: {$ref: '#/components/responses/Problem'}
  /state/{serviceId}/reload:
    parameters: [$ref: '#/components/parameters/serviceId']
    post:
      operationId: reloadService
      summary: Make a service's proxies check and reload
      parameters:
        - $ref: '#/components/parameters/wait'
      responses:
        '200': {$ref: '#/components/responses/Response'}
        default: {$ref: '#/components/responses/Problem'}
  /service-lookup:
    get:
      operationId: lookUpServices
      summary: List the services that have an upstream
      parameters:
        - {name: hostPort, in: query, required: true, description: 'the address, as it was added', schema: {type: string}}
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/ServiceState'}}}}}
        '400': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /renderedConfigs/{serviceId}:
    parameters: [$ref: '#/components/parameters/serviceId']
    get:
      operationId: getRenderedConfigs
      summary: Read a service's proxy configuration from one agent
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/File'}}}}}
        '404': {$ref: '#/components/responses/Problem'}
        '503': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /weights/{serviceId}:
    parameters: [$ref: '#/components/parameters/serviceId']
    get:
      operationId: getWeights
      summary: Read or follow a service's weights
      responses:
        '200':
          description: The weights or, as server-sent events, the weights and then each update
          content:
            application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Weights'}}
            text/event-stream: {schema: {type: string}}
        '404': {$ref: '#/components/responses/Problem'}
        '503': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer:
    get:
      operationId: getGroupNames
      summary: List the names of groups and aliases
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {type: string}}}}}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/all:
    get:
      operationId: getGroups
      summary: List the groups
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/Group'}}}}}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/{group}:
    parameters: [$ref: '#/components/parameters/group']
    get:
      operationId: getGroup
      summary: Read a group
      responses:
        '200': {description: OK, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Group'}}}}
        '404': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/{group}/count:
    parameters: [$ref: '#/components/parameters/group']
    get:
      operationId: getTargetCount
      summary: Read how many live agents a group should have
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: integer}}}}
        default: {$ref: '#/components/responses/Problem'}
    post:
      operationId: setTargetCount
      summary: Set how many live agents a group should have
      parameters:
        - {name: count, in: query, required: true, description: 'from 0 to 65535', schema: {type: integer}}
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: integer}}}}
        '400': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/{group}/hosts:
    parameters: [$ref: '#/components/parameters/group']
    get:
      operationId: getHosts
      summary: List the URLs of a group's live agents
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {type: string}}}}}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/{group}/agents:
    parameters: [$ref: '#/components/parameters/group']
    get:
      operationId: getLiveAgents
      summary: List a group's live agents
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/Agent'}}}}}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/{group}/known-agents:
    parameters: [$ref: '#/components/parameters/group']
    get:
      operationId: getKnownAgents
      summary: List every agent that has joined a group
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/Agent'}}}}}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/{group}/known-agents/{agentId}:
    parameters: [$ref: '#/components/parameters/group', $ref: '#/components/parameters/agentId']
    delete:
      operationId: forgetAgent
      summary: Forget an agent until it is heard from again
      responses:
        '204': {description: Done}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/{group}/retire:
    parameters: [$ref: '#/components/parameters/group']
    post:
      operationId: retire
      summary: Retire a group, or its stopped and lost agents of one name
      parameters:
        - {name: agent, in: query, schema: {type: string}}
      responses:
        '200': {description: The agents as they were, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/Agent'}}}}}
        '404': {$ref: '#/components/responses/Problem'}
        '409': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/{group}/base-path/all:
    parameters: [$ref: '#/components/parameters/group']
    get:
      operationId: getBasePaths
      summary: List a group's locked routes
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {type: string}}}}}
        default: {$ref: '#/components/responses/Problem'}
  /load-balancer/{group}/base-path:
    parameters: [$ref: '#/components/parameters/group']
    get:
      operationId: getBasePathOwner
      summary: Read the service that owns a route
      parameters:
        - {name: basePath, in: query, required: true, description: 'the domain, if there is one, and then the path', schema: {type: string}}
      responses:
        '200': {description: OK, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Service'}}}}
        '400': {$ref: '#/components/responses/Problem'}
        '404': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
    delete:
      operationId: clearBasePath
      summary: Check that a route is free
      parameters:
        - {name: basePath, in: query, required: true, description: 'the domain, if there is one, and then the path', schema: {type: string}}
      responses:
        '204': {description: Done}
        '400': {$ref: '#/components/responses/Problem'}
        '409': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /aliases/{name}:
    parameters: [$ref: '#/components/parameters/name']
    post:
      operationId: saveAlias
      summary: Set an alias
      requestBody: {required: true, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Alias'}}}}
      responses:
        '200': {description: OK, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Alias'}}}}
        '400': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
    get:
      operationId: getAlias
      summary: Read an alias
      responses:
        '200': {description: OK, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Alias'}}}}
        '404': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
    delete:
      operationId: deleteAlias
      summary: Delete an alias
      responses:
        '204': {description: Done}
        default: {$ref: '#/components/responses/Problem'}
  /auth/key/verify:
    get:
      operationId: verifyKey
      summary: Check a key
      responses:
        '204': {description: Done}
        default: {$ref: '#/components/responses/Problem'}
  /auth/keys:
    get:
      operationId: getKeys
      summary: List the stored keys by fingerprint, with the master key
      security: [authkey: [], bearer: []]
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {$ref: 'ballast.schema.json#/$defs/Key'}}}}}
        default: {$ref: '#/components/responses/Problem'}
    post:
      operationId: addKey
      summary: Store a key, with the master key
      security: [authkey: [], bearer: []]
      requestBody: {required: true, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Key'}}}}
      responses:
        '204': {description: Done}
        '400': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /auth/keys/{key}:
    parameters: [$ref: '#/components/parameters/key']
    delete:
      operationId: expireKey
      summary: Expire a stored key, with the master key
      security: [authkey: [], bearer: []]
      responses:
        '200': {description: OK, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Key'}}}}
        '404': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /status:
    get:
      operationId: getStatus
      summary: Read how the worker and the queue stand
      responses:
        '200': {description: OK, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/SystemStatus'}}}}
        default: {$ref: '#/components/responses/Problem'}
  /status/master:
    get:
      operationId: getLeaderStatus
      summary: The same as /status
      responses:
        '200': {description: OK, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/SystemStatus'}}}}
        default: {$ref: '#/components/responses/Problem'}
  /workers:
    get:
      operationId: getWorkers
      summary: List the base URLs of the ingests
      responses:
        '200': {description: OK, content: {application/json: {schema: {type: array, items: {type: string}}}}}
        default: {$ref: '#/components/responses/Problem'}
  /backup:
    get:
      operationId: getBackup
      summary: Read all that an empty Ballast needs to route as this one does
      responses:
        '200': {description: OK, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Backup'}}}}
        default: {$ref: '#/components/responses/Problem'}
  /restore:
    post:
      operationId: restoreService
      summary: Store a request that brings its own routes, and so needs no agent
      parameters:
        - $ref: '#/components/parameters/wait'
      requestBody: {required: true, content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Restore'}}}}
      responses:
        '200': {$ref: '#/components/responses/Response'}
        '400': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}
  /metrics:
    get:
      operationId: getMetrics
      summary: Read the process's metrics, in Prometheus's text format
      responses:
        '200':
          description: OK
          content: {text/plain: {}}
        default: {$ref: '#/components/responses/Problem'}
  /schemas/{file}:
    parameters: [$ref: '#/components/parameters/file']
    get:
      operationId: getSchema
      summary: Read this description, or one of the two beside it
      responses:
        '200':
          description: OK
          content: {application/json: {}, application/yaml: {}}
        '404': {$ref: '#/components/responses/Problem'}
        default: {$ref: '#/components/responses/Problem'}

components:
  securitySchemes:
    authkey: {type: apiKey, in: query, name: authkey}
    bearer: {type: http, scheme: bearer}
  parameters:
    id: {name: id, in: path, required: true, description: A request's id, schema: {type: string}}
    serviceId: {name: serviceId, in: path, required: true, description: A service's id, schema: {type: string}}
    group: {name: group, in: path, required: true, description: A group's name, schema: {type: string}}
    agentId: {name: agentId, in: path, required: true, description: An agent's name, schema: {type: string}}
    name: {name: name, in: path, required: true, description: An alias's name, schema: {type: string}}
    key: {name: key, in: path, required: true, description: A key or its fingerprint, schema: {type: string}}
    file: {name: file, in: path, required: true, description: A file's name, schema: {type: string, enum: [openapi.yaml, asyncapi.yaml, ballast.schema.json]}}
    wait:
      name: wait
      in: query
      description: Holds the answer until it is final, for a time such as 10s, and at most 10m
      schema: {type: string}
  responses:
    Response:
      description: Where the request stands. A refusal is a response too
      content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Response'}}}
    Problem:
      description: The cause. 403 means a missing or wrong key, and 504 that the store is slow, away or full
      content: {application/json: {schema: {$ref: 'ballast.schema.json#/$defs/Problem'}}}
