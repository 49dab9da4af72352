package settings

import (
	"fmt"
	"os"
	"strings"
)

const fileSuffix = "_FILE"

// FileName returns the variable that can point to a file with the value, or "" for a setting that is no secret.
func (s Setting) FileName() string {
	if s.Name == "BALLAST_AUTH_KEY" || s.Name == "BALLAST_MASTER_KEY" || s.Name == "BALLAST_NATS_TOKEN" || strings.HasSuffix(s.Name, "_PASSWORD") {
		return s.Name + fileSuffix
	}
	return ""
}

// readSecrets takes secrets from files. They stay out of the environment, which a proxy and its commands would inherit.
func readSecrets(all []field) error {
	for _, field := range all {
		if name := field.FileName(); name != "" && os.Getenv(name) != "" {
			secret, err := readSecret(field.Name)
			if err != nil {
				return err
			}
			field.value.SetString(secret)
		}
	}
	return nil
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
	// An empty secret would count as unset, which turns authentication off.
	secret := strings.TrimSpace(string(content))
	if secret == "" {
		return "", fmt.Errorf("%s: %s is empty", name+fileSuffix, path)
	}
	return secret, nil
}
