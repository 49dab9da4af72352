-- Written by Ballast, which undoes any edit.
--
-- Picks a node for each try, and counts each node's open calls. A service's nodes come from its file, unless the agent
-- has sent others since the files were loaded. The agent's side of this is in client.go.

local balancer = require "ngx.balancer"
local ffi = require "ffi"

ffi.cdef [[
    int kill(int pid, int signal);
    extern void *ngx_cycle;
    void ngx_close_idle_connections(void *cycle);
]]

local updates, calls = ngx.shared.ballast_updates, ngx.shared.ballast_calls
local var, now = ngx.var, ngx.now
-- LuaJIT cannot compile var.name, because it ends in a tail call from a metamethod. What runs for every call uses this.
local get_var = getmetatable(var).__index

-- Times are in seconds. A node that could not be connected to gets no calls for a pause, which is longer if finding
-- that out kept a client waiting.
local SHORT_PAUSE, LONG_PAUSE, LONG_WAIT = 1, 10, 1
-- Health factors lapse, so that a node is not shunned for good once the agent is gone.
local HEALTH_LIFETIME = 3
-- Only old workers still ask for a removed service.
local REMOVED_LIFETIME = 24 * 60 * 60

local M = {}

-- The clock counts the agent's messages. The files were loaded at loaded_at, and hold every update until then.
local loaded_at, files = 0, {}
-- This worker's services by name, and its nodes with open calls by key.
local services, busy = {}, {}
local closes_late_connections = false

local function read(path)
    local file = assert(io.open(path))
    local text = file:read("*a")
    file:close()
    return text
end

-- Runs in the master, and changes nothing that the running workers see, because the reload may yet fail.
function M.load(folder, closes_late)
    closes_late_connections = closes_late
    -- The agent writes a file before it sends the update, so the clock must be read first.
    loaded_at = updates:get("clock") or 0
    for name in read(folder .. "/nodes/index"):gmatch("%S+") do
        files[name] = read(folder .. "/nodes/" .. name)
    end
end

-- An old worker asks its HTTP/2 clients to leave only once, and misses those that are still in their handshake. They
-- would keep the old routes for good, so it asks again at the first call of each. It must not ask more often, since that
-- also closes the connections that only wait for their client to read the end of an answer.
local old_since, asked = nil, {}

local function close_idle_connections()
    ffi.C.ngx_close_idle_connections(ffi.C.ngx_cycle)
end

local function close_late_connection()
    if old_since and ngx.req.start_time() >= old_since and var.server_protocol == "HTTP/2.0" and not asked[var.connection] then
        asked[var.connection] = true
        ngx.timer.at(0, close_idle_connections)
    end
end

-- A timer runs early when its worker becomes old.
local function note_when_old(early)
    old_since = early and now() or nil
end

-- Counts

-- Each worker has counts of its own, so that those of a killed worker can be dropped.
local function count(node, change)
    node.open = node.open + change
    if node.open == 0 then
        busy[node.key] = nil
        calls:delete(node.count_key)
        return
    end
    busy[node.key] = node
    local ok, err = calls:safe_set(node.count_key, node.open)
    if not ok then
        ngx.log(ngx.CRIT, "cannot count a call to ", node.key, ": ", err)
    end
end

local function release(key)
    if busy[key] then
        count(busy[key], -1)
    end
end

-- Returns a line for each node and living worker with open calls, and drops the counts of any other worker.
local function open_calls(reused_pid)
    local lines = {}
    for _, key in ipairs(calls:get_keys(0)) do
        local pid, node = key:match("^(%d+) (.*)")
        pid = tonumber(pid)
        if pid == reused_pid or ffi.C.kill(pid, 0) ~= 0 then
            calls:delete(key)
        else
            lines[#lines + 1] = string.format("%s %d\n", node, calls:get(key) or 0)
        end
    end
    return lines
end

function M.start_worker()
    open_calls(ngx.worker.pid())
    updates:flush_expired()
    if closes_late_connections then
        assert(ngx.timer.every(24 * 60 * 60, note_when_old))
    end
end

-- Nodes

local function pairs_in(text)
    return text:gmatch("(%S+)=(%d+)")
end

-- Splits a stored update into its number and its text.
local function stored(key)
    local number, text = (updates:get(key) or "0 "):match("^(%S+) (.*)")
    return tonumber(number), text
end

local function node_of(service, endpoint)
    local key = service.name .. " " .. endpoint
    return service.by_endpoint[endpoint] or busy[key]
        or { endpoint = endpoint, key = key, count_key = ngx.worker.pid() .. " " .. key, open = 0, credit = 0 }
end

-- A node keeps its credit, or frequent updates would favour whichever node is picked first.
local function rebuild(service)
    local sent_at, text = stored("nodes " .. service.name)
    if sent_at <= loaded_at then
        text = files[service.name] or ""
    end
    local expiry, factors = stored("health " .. service.name)
    local health = {}
    service.expiry = math.huge
    if now() < expiry then
        service.expiry = expiry
        for endpoint, factor in pairs_in(factors) do
            health[endpoint] = factor / 100
        end
    end

    local nodes, by_endpoint, total, credit = {}, {}, 0, 0
    for endpoint, weight in pairs_in(text) do
        local node = node_of(service, endpoint)
        node.share = weight * (health[endpoint] or 1)
        nodes[#nodes + 1], by_endpoint[endpoint] = node, node
        total, credit = total + node.share, credit + node.credit
    end
    for _, node in ipairs(nodes) do
        node.share, node.credit = node.share / total, node.credit - credit / #nodes
    end
    service.nodes, service.by_endpoint = nodes, by_endpoint
end

-- Returns whether the service was out of date.
local function refresh(service)
    local version = updates:get(service.version_key)
    if version == service.version and now() < service.expiry then
        return false
    end
    service.version = version
    rebuild(service)
    return true
end

local function service_named(name)
    local service = services[name]
    if not service then
        service = { name = name, version_key = "version " .. name, expiry = 0, nodes = {}, by_endpoint = {} }
        services[name] = service
    end
    return service
end

-- Picking

-- Returns what an $upstream_ variable says of the latest try that has ended.
local function latest(list)
    return (list or ""):match("(%S+)[ :]*$")
end

local function was_sent()
    return latest(var.upstream_bytes_sent) ~= "0"
end

local function waited_long()
    return (tonumber(latest(var.upstream_response_time)) or 0) >= LONG_WAIT
end

-- Only a failure to connect counts against a node here. Any other may be the fault of the call.
local function pause(node, status)
    node.pause = (status == ngx.HTTP_GATEWAY_TIMEOUT or waited_long()) and LONG_PAUSE or SHORT_PAUSE
    node.failed_at, node.paused_until = now(), now() + node.pause
end

local function is_ready(node, time, call_began)
    return not node.failed_at or node.paused_until <= time and node.failed_at < call_began
end

-- Smooth weighted round robin, in two steps. If every node is paused, it takes the one that failed longest ago. It never
-- takes one that has failed since call_began.
local function choose(nodes, call_began)
    local time, best, oldest = now(), nil, nil
    for i = 1, #nodes do
        local node = nodes[i]
        if is_ready(node, time, call_began) then
            if not best or node.credit + node.share > best.credit + best.share then
                best = node
            end
        elseif node.failed_at < (oldest and oldest.failed_at or call_began) then
            oldest = node
        end
    end
    return best or oldest
end

local function charge(nodes, chosen, call_began)
    local time, total = now(), 0
    for i = 1, #nodes do
        local node = nodes[i]
        if is_ready(node, time, call_began) then
            node.credit, total = node.credit + node.share, total + node.share
        end
    end
    chosen.credit = chosen.credit - total
    if chosen.failed_at then
        -- One call finds out whether the node is back, while the others stay away.
        chosen.paused_until = time + chosen.pause
    end
end

-- Counts the call before it looks for an update. So the agent, which updates before it reads the counts, misses no call.
-- It recurses because LuaJIT does not compile a loop that seldom repeats.
local function take(service, call_began)
    local node = choose(service.nodes, call_began)
    if node then
        count(node, 1)
    end
    if not refresh(service) then
        return node
    end
    if node then
        count(node, -1)
    end
    return take(service, call_began)
end

-- A balancer cannot answer. So it picks one of nginx's own servers, which fails in the way that gives the status.
local function fail(status, socket_prefix)
    if status == ngx.HTTP_GATEWAY_TIMEOUT then
        assert(balancer.set_timeouts(nil, nil, 0.001))
    elseif status ~= ngx.HTTP_SERVICE_UNAVAILABLE then
        status = ngx.HTTP_BAD_GATEWAY
    end
    assert(balancer.set_current_peer("unix:" .. (socket_prefix or "") .. status .. ".sock"))
end

-- Notes a failed try, and returns whether the call may have another.
local function may_retry(service, status)
    if was_sent() then
        return false
    end
    local tried = var.upstream_addr
    local node = service.by_endpoint[latest(tried)]
    if node then
        pause(node, status)
    end
    -- A removed node was no try of the present ones, so one more is allowed.
    return select(2, tried:gsub(",", "")) < #service.nodes
end

-- A call's nodes are kept in variables, which last through error_page and are shared with subrequests. ngx.ctx is neither.
function M.pick(name, socket_prefix)
    close_late_connection()
    local service, is_main = service_named(name), not ngx.is_subrequest
    if is_main and get_var(var, "ballast_node") ~= "" then
        release(var.ballast_node)
        var.ballast_node = ""
    end
    local failed, status = balancer.get_last_failure()
    if failed and not may_retry(service, status) then
        return fail(status, socket_prefix)
    end

    local call_began = failed and ngx.req.start_time() or math.huge
    local node = take(service, call_began)
    if not node then
        return fail(status or ngx.HTTP_SERVICE_UNAVAILABLE, socket_prefix)
    end
    if is_main then
        var.ballast_node = node.key
    else
        -- A subrequest has no log phase, so it counts until its main request ends.
        var.ballast_subrequest_nodes = var.ballast_subrequest_nodes .. node.key .. ","
    end
    charge(service.nodes, node, call_began)
    assert(balancer.set_current_peer(node.endpoint))
    assert(balancer.set_more_tries(1))
end

-- The balancer does not hear of a call's last try.
local function judge_last_try(node)
    local status = ngx.status
    if (status < 499 and not node.failed_at) or latest(var.upstream_addr) ~= node.endpoint then
        return
    end
    if was_sent() then
        node.failed_at = nil
    elseif status == ngx.HTTP_BAD_GATEWAY or status == ngx.HTTP_GATEWAY_TIMEOUT or waited_long() then
        pause(node, status)
    end
end

function M.finish()
    if ngx.is_subrequest then
        return
    end
    close_late_connection()
    local node, others = busy[get_var(var, "ballast_node")], get_var(var, "ballast_subrequest_nodes")
    if node then
        count(node, -1)
        judge_last_try(node)
    end
    if others ~= "" then
        for key in others:gmatch("[^,]+") do
            release(key)
        end
    end
end

-- The agent's messages

local function store(kind, name, text, clock)
    local lifetime = kind == "removed" and REMOVED_LIFETIME or 0
    if kind == "health" then
        assert(updates:safe_set("health " .. name, string.format("%.3f %s", now() + HEALTH_LIFETIME, text), HEALTH_LIFETIME))
    else
        assert(updates:safe_set("nodes " .. name, string.format("%d %s", clock, text), lifetime))
    end
    assert(updates:safe_set("version " .. name, clock, lifetime))
end

-- Takes a message only from an agent that knows the clock, so one that was given up on cannot undo a later one.
function M.serve_update()
    ngx.req.read_body()
    local clock = updates:get("clock") or 0
    if tonumber(var.arg_clock) == clock then
        clock = clock + 1
        assert(updates:safe_set("clock", clock))
        for kind, name, text in ngx.req.get_body_data():gmatch("(%S+) (%S+) ([^\n]*)\n") do
            store(kind, name, text, clock)
        end
    else
        ngx.status = ngx.HTTP_CONFLICT
    end
    ngx.print(string.format("%d", clock))
end

function M.serve_calls()
    ngx.print(open_calls())
end

return M
