// Swagger UI would otherwise send the address of this service to an online validator.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#manual", deepLinking: true, validatorUrl: null });
