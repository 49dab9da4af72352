-- Written by Ballast, which undoes any edit.
--
-- Gives each handshake the certificate for the name that its client asks for. The agent keeps a file for each name.

local ssl = require "ngx.ssl"

-- Parsing a key costs far more than reading it, so the result is kept by the file's content.
local parsed = assert(require("resty.lrucache").new(1000))

local function read(folder, name)
    local file = name and io.open(folder .. "/" .. name)
    if not file then
        return nil
    end
    local text = file:read("*a")
    file:close()
    return text
end

return function(folder)
    -- The name is the client's own text, and must not lead out of the folder.
    local name = (ssl.server_name() or ""):lower():match("^[%w_-][%w_.-]*$")
    local parent = name and name:match("%..+")
    local text = read(folder, name) or read(folder, parent and "*" .. parent) or read(folder, "*")
    if not text then
        return ngx.exit(ngx.ERROR)
    end
    local pair = parsed:get(text)
    if not pair then
        pair = { chain = assert(ssl.parse_pem_cert(text)), key = assert(ssl.parse_pem_priv_key(text)) }
        parsed:set(text, pair)
    end
    assert(ssl.set_cert(pair.chain))
    assert(ssl.set_priv_key(pair.key))
end
