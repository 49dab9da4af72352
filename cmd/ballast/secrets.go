package main

import (
	"fmt"
	"os"
	"reflect"
	"strings"

	"github.com/ballast-lb/ballast/internal/settings"
)

// fileSuffix makes, of a secret's name, the name of a variable that points to a file holding it.
const fileSuffix = "_FILE"

func isSecret(name string) bool {
	return name == "BALLAST_AUTH_KEY" || name == "BALLAST_MASTER_KEY" || name == "BALLAST_NATS_TOKEN" || strings.HasSuffix(name, "_PASSWORD")
}

// loadWithSecrets is [settings.Load], with secrets also taken from files. They
// stay out of the environment, which a proxy and its commands would inherit.
func loadWithSecrets[Config any]() (Config, error) {
	config, err := settings.Load[Config]()
	if err != nil {
		return config, err
	}
	for field, value := range reflect.ValueOf(&config).Elem().Fields() {
		name := field.Tag.Get("envconfig")
		if !isSecret(name) || os.Getenv(name+fileSuffix) == "" {
			continue
		}
		secret, err := readSecret(name)
		if err != nil {
			return config, err
		}
		value.SetString(secret)
	}
	return config, nil
}

func readSecret(name string) (string, error) {
	if os.Getenv(name) != "" {
		return "", fmt.Errorf("set only one of %s and %s", name, name+fileSuffix)
	}
	path := os.Getenv(name + fileSuffix)
	content, err := os.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("%s: %w", name+fileSuffix, err)
	}
	// An empty secret would count as unset, and leave a door open.
	secret := strings.TrimSpace(string(content))
	if secret == "" {
		return "", fmt.Errorf("%s: %s is empty", name+fileSuffix, path)
	}
	return secret, nil
}
